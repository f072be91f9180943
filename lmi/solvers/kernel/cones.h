/* One step with Nesterov-Todd scaling, and the standing after it. `Program` in lmi/solvers/path.py is the reference.

   A "set" has one square matrix for each cone, end to end. */
#ifndef LMI_CONES_H
#define LMI_CONES_H

#include "ladder.h"
#include "matrix.h"

typedef struct {
    Index order, offset; /* the offset is its place in a set */
    Matrix G;
    double *lam;
} Cone;

typedef struct Program Program;
struct Program {
    Cone *cones;
    Index count, total, size; /* of cones, of numbers in a set, and of unknowns */
    double *y, *cost, offset;
    int correctors;
    bool pause;
    /* Either may be NULL. The first readies `apply` and `adjoint` at a new iterate, and the second `solve`. */
    void (*describe)(Program *, Scratch *);
    bool (*factorise)(Program *, Scratch *);
    /* out = F(y), with its constant multiplied by `constant`. */
    void (*apply)(const Program *, double *y, double constant, double *out, Scratch);
    void (*adjoint)(const Program *, double *matrices, double *out, Scratch);
    bool (*solve)(Program *, double *right, double energy, bool final, double *dy, Scratch);
    bool (*advance)(Program *, double *dy, double *changes, double *turns, Scratch);
    bool (*dual_is_feasible)(const Program *, double *residual, Scratch);
};

typedef struct {
    double linear, bound, gap, charge;
    bool feasible, dual_feasible;
} Standing;

typedef struct {
    double *dy, *dS, *dZ;
} Direction;

static inline Matrix of_cone(double *matrices, const Cone *cone) {
    return matrix_at(matrices + cone->offset, cone->order, cone->order);
}

/* Return whether Λ + scale·change is definite. */
static bool stays_inside(const Cone *cone, double scale, Matrix change, Scratch scratch) {
    Matrix sum = scaled(&scratch, scale, change);
    for (Index i = 0; i < cone->order; i++) {
        *cell(sum, i, i) += cone->lam[i];
    }
    return cholesky(sum.at, sum.rows);
}

static bool all_stay_inside(const Program *program, double scale, double *changes, Scratch scratch) {
    for (const Cone *cone = program->cones; cone < program->cones + program->count; cone++) {
        if (!stays_inside(cone, scale, of_cone(changes, cone), scratch)) {
            return false;
        }
    }
    return true;
}

static double *lambdas(const Program *program, Scratch *scratch) {
    double *Lambda = zeros(scratch, 1, program->total).at;
    for (const Cone *cone = program->cones; cone < program->cones + program->count; cone++) {
        for (Index i = 0; i < cone->order; i++) {
            *cell(of_cone(Lambda, cone), i, i) = cone->lam[i];
        }
    }
    return Lambda;
}

static double *primal_residual(const Program *program, const double *Lambda, Scratch *scratch) {
    double *residual = numbers(scratch, program->total);
    program->apply(program, program->y, 1, residual, *scratch);
    accumulate(residual, -1, Lambda, program->total);
    return residual;
}

static Standing standing_of(Program *program, Scratch scratch) {
    if (program->describe) {
        program->describe(program, &scratch);
    }
    double *Lambda = lambdas(program, &scratch), *residual = primal_residual(program, Lambda, &scratch);
    double *missed = numbers(&scratch, program->size);
    program->adjoint(program, Lambda, missed, scratch);
    for (Index i = 0; i < program->size; i++) {
        missed[i] = program->cost[i] - missed[i];
    }
    double linear = program->offset + dot(program->cost, program->y, program->size);
    double gap = dot(Lambda, Lambda, program->total), charge = dot(missed, program->y, program->size);
    return (Standing){.linear = linear,
                      .bound = linear - gap - charge - dot(residual, Lambda, program->total),
                      .gap = gap,
                      .charge = fabs(charge),
                      .feasible = all_stay_inside(program, 2, residual, scratch),
                      .dual_feasible = program->dual_is_feasible(program, missed, scratch)};
}

static double step_length(const Program *program, double *Lambda, double *direction, double fraction, Scratch scratch) {
    int high = RUNGS - 1;
    double *work = numbers(&scratch, program->total);
    /* The last cones are the small ones, whose trials spare the large ones some of theirs. */
    for (Index k = program->count - 1; k >= 0 && high >= 0; k--) {
        const Cone *cone = program->cones + k;
        high = highest_rung(Lambda + cone->offset, direction + cone->offset, cone->order, fraction, high, work);
    }
    return high < 0 ? 0 : ladder[high];
}

static void set_correctors(const Program *program, Direction d, double centre, double *targets) {
    for (const Cone *cone = program->cones; cone < program->cones + program->count; cone++) {
        Matrix target = of_cone(targets, cone);
        product(target, -1, of_cone(d.dS, cone), of_cone(d.dZ, cone), 0);
        for (Index i = 0; i < cone->order; i++) {
            for (Index j = 0; j <= i; j++) {
                double sum = *cell(target, i, j) + *cell(target, j, i);
                *cell(target, i, j) = *cell(target, j, i) = sum / (cone->lam[i] + cone->lam[j]);
            }
            *cell(target, i, i) += centre / cone->lam[i];
        }
    }
}

/* What one step's Newton equations share. `right` is the last right side, of which `d` is the solution. */
typedef struct {
    double *Lambda, *residual, *targets, *right;
    Direction d;
} Newton;

static void set_right_side(const Program *program, const Newton *newton, double *right, Scratch scratch) {
    double *difference = numbers(&scratch, program->total);
    for (Index i = 0; i < program->total; i++) {
        difference[i] = newton->targets[i] - newton->residual[i];
    }
    program->adjoint(program, difference, right, scratch);
    accumulate(right, -1, program->cost, program->size);
}

/* Find dS and dZ from dy. */
static void complete_direction(const Program *program, const Newton *newton, Scratch scratch) {
    Direction d = newton->d;
    program->apply(program, d.dy, 0, d.dS, scratch);
    for (Index i = 0; i < program->total; i++) {
        d.dS[i] += newton->residual[i];
        d.dZ[i] = newton->targets[i] - d.dS[i] - newton->Lambda[i];
    }
}

static bool solve_for_direction(Program *program, const Newton *newton, double energy, bool final, Scratch scratch) {
    if (!program->solve(program, newton->right, energy, final, newton->d.dy, scratch)) {
        return false;
    }
    complete_direction(program, newton, scratch);
    return true;
}

/* Mehrotra's corrector, which is repeated for as long as the corrections shrink. */
static bool correct(Program *program, const Newton *newton, double centre, double energy, Scratch scratch) {
    Index size = program->size;
    Newton next = *newton;
    next.targets = numbers(&scratch, program->total);
    double *right = numbers(&scratch, size), *dy = numbers(&scratch, size), last_change = INFINITY;
    for (int turn = 0; turn < program->correctors; turn++) {
        set_correctors(program, newton->d, centre, next.targets);
        set_right_side(program, &next, right, scratch);
        if (!program->solve(program, right, energy, false, dy, scratch)) {
            return false;
        }
        double change = 0;
        for (Index i = 0; i < size; i++) {
            change += (right[i] - newton->right[i]) * (dy[i] - newton->d.dy[i]);
        }
        if (change > last_change) {
            break;
        }
        last_change = change;
        copy(newton->right, right, size);
        copy(newton->d.dy, dy, size);
        copy(newton->targets, next.targets, program->total);
        complete_direction(program, newton, scratch);
    }
    return true;
}

/* From the new slack S and dual Z, find Λ and the change of G. S becomes the change's inverse, transposed. */
static bool find_scaling(Matrix S, Matrix Z, Matrix change, double *lam, Scratch scratch) {
    Index r = S.rows;
    Matrix L = scaled(&scratch, 1, S);
    if (!cholesky(L.at, r)) {
        return false;
    }
    clear_upper(L.at, r);
    Matrix pulled = times(&scratch, Z, L), vectors = times(&scratch, T(L), pulled);
    if (!eigenvectors(vectors, lam, scratch) || !(lam[0] > 0)) {
        return false;
    }
    for (Index i = 0; i < r; i++) {
        lam[i] = sqrt(lam[i]);
        set(rows_of(vectors, i, 1), 1 / sqrt(lam[i]), rows_of(vectors, i, 1));
    }
    product(S, 1, L, T(vectors), 0);
    for (Index i = 0; i < r; i++) {
        set(rows_of(vectors, i, 1), 1 / lam[i], rows_of(vectors, i, 1));
    }
    product(change, 1, pulled, T(vectors), 0);
    return true;
}

static bool move(Program *program, const double *Lambda, Direction d, const double lengths[2], Scratch scratch) {
    double *changes = numbers(&scratch, program->total), *lams = numbers(&scratch, program->total);
    for (Index i = 0; i < program->total; i++) {
        d.dS[i] = Lambda[i] + lengths[0] * d.dS[i];
        d.dZ[i] = Lambda[i] + lengths[1] * d.dZ[i];
    }
    for (const Cone *c = program->cones; c < program->cones + program->count; c++) {
        if (!find_scaling(of_cone(d.dS, c), of_cone(d.dZ, c), of_cone(changes, c), lams + c->offset, scratch)) {
            return false;
        }
    }
    for (const Cone *cone = program->cones; cone < program->cones + program->count; cone++) {
        Scratch own = scratch;
        copy(cone->lam, lams + cone->offset, cone->order);
        set(cone->G, 1, times(&own, cone->G, of_cone(changes, cone)));
    }
    for (Index i = 0; i < program->size; i++) {
        d.dy[i] *= lengths[0];
    }
    return program->advance(program, d.dy, changes, d.dS, scratch);
}

/* Take one step towards a gap no lower than `floor`, and give its primal and dual lengths. */
static bool take_step(Program *program, double floor, double lengths[2], Scratch scratch) {
    if (program->describe) {
        program->describe(program, &scratch);
    }
    if (program->factorise && !program->factorise(program, &scratch)) {
        return false;
    }
    Index total = program->total, degree = 0;
    double *Lambda = lambdas(program, &scratch), *residual = primal_residual(program, Lambda, &scratch);
    Direction d = {numbers(&scratch, program->size), numbers(&scratch, total), numbers(&scratch, total)};
    Newton newton = {Lambda, residual, zeros(&scratch, 1, total).at, numbers(&scratch, program->size), d};
    for (Index k = 0; k < program->count; k++) {
        degree += program->cones[k].order;
    }
    double gap = dot(Lambda, Lambda, total), mean = gap / (double)degree;
    set_right_side(program, &newton, newton.right, scratch);
    if (!solve_for_direction(program, &newton, 0.25 * mean, false, scratch)) {
        return false;
    }
    double primal = step_length(program, Lambda, d.dS, 1, scratch), after = 0;
    double dual = step_length(program, Lambda, d.dZ, 1, scratch), least = fmin(primal, dual);
    for (Index i = 0; i < total; i++) {
        after += (Lambda[i] + primal * d.dS[i]) * (Lambda[i] + dual * d.dZ[i]);
    }
    double share = fmax(pow(fmin(1, fmax(after, 0) / gap), fmax(2, 3 * least * least)), fmin(floor / gap, 2));
    if (!correct(program, &newton, share * mean, 0.02 * mean, scratch)) {
        return false;
    }
    lengths[0] = step_length(program, Lambda, d.dS, 0.85 + 0.14 * least, scratch);
    lengths[1] = step_length(program, Lambda, d.dZ, 0.85 + 0.14 * least, scratch);
    if (program->pause && lengths[1] == 1 && share * gap < 2 * floor) { /* only a whole step leaves no dual residual */
        if (!solve_for_direction(program, &newton, 0.02 * mean, true, scratch)) {
            return false;
        }
        lengths[0] = step_length(program, Lambda, d.dS, 0.99, scratch);
        lengths[1] = step_length(program, Lambda, d.dZ, 0.99, scratch);
    }
    return move(program, Lambda, d, lengths, scratch);
}

#endif
