/* Any problem on the central path, kept as its terms. `FactoredProgram` in lmi/solvers/factored.py is the reference.

   The origin moves with the iterate, and each matrix variable moves to the basis in which its part of the Schur
   complement is nearest to the identity. So neither units nor a long, thin ellipsoid cost any digits. */
#ifndef LMI_ENGINE_H
#define LMI_ENGINE_H

#include "cones.h"
#include "schur.h"
#include "watch.h"

/* A variable keeps its basis if some direction of it is this much weaker than the others, for it may be idle. */
static const double WEAKEST_DIRECTION = 1e-10;
/* A solve is refined once a pivot of the Schur complement has lost all but this share of its diagonal entry. */
static const double SMALL_PIVOT = 1e-9;
/* The dual matrices must have room for this many times the change that cancels their residual. */
static const double DUAL_ROOM = 4;

/* The parts of `Iterate` in lmi/solvers/engine.py. Each scaling is `anchor` times `drift`. */
typedef struct {
    double *anchor, *drift, *dual, *lam, *bases, *anchor_bases, *y, *cost, *notes;
} Iterate;
enum { OFFSET, SCALE, RAISED, LEAST_PIVOT, ANCHORED, FACTOR_SECONDS, NOTES };

typedef struct {
    Program program;
    Layout layout;
    Iterate now;
    double *data;
    Matrix factor; /* of the Schur complement */
    double anchor_gap, smallest;
} Engine;

static void engine_apply(const Program *program, double *y, double constant, double *out, Scratch scratch) {
    const Engine *self = (const Engine *)program;
    if (y != program->y) {
        apply_terms(&self->layout, self->data, y, constant, out, scratch);
        return;
    }
    for (const Constraint *c = self->layout.constraints; c < self->layout.constraints + self->layout.count; c++) {
        set(square_at(out + c->offset, c->order), constant, square_at(dense_of(c, self->data).at, c->order));
    }
}

static void engine_adjoint(const Program *program, double *matrices, double *out, Scratch scratch) {
    const Engine *self = (const Engine *)program;
    adjoint_of_terms(&self->layout, self->data, matrices, out, scratch);
}

/* The complement squares the condition number, so a doubtful solve is refined with the terms themselves. */
static void solve_refined(const Engine *self, const double *right, double *dy, Scratch scratch) {
    Index size = self->program.size;
    copy(dy, right, size);
    substitute(self->factor.at, size, dy);
    if (self->now.notes[LEAST_PIVOT] > SMALL_PIVOT) {
        return;
    }
    double *image = numbers(&scratch, self->program.total), *missed = numbers(&scratch, size);
    apply_terms(&self->layout, self->data, dy, 0, image, scratch);
    adjoint_of_terms(&self->layout, self->data, image, missed, scratch);
    accumulate(missed, -1, right, size);
    substitute(self->factor.at, size, missed);
    accumulate(dy, -1, missed, size);
}

static bool engine_solve(Program *program, double *right, double energy, bool final, double *dy, Scratch scratch) {
    (void)energy, (void) final;
    solve_refined((const Engine *)program, right, dy, scratch);
    return true;
}

/* Leave the scaled dual matrices in the iterate, with their residual cancelled if they have the room. */
static bool engine_dual_is_feasible(const Program *program, double *residual, Scratch scratch) {
    const Engine *self = (const Engine *)program;
    double *dy = numbers(&scratch, program->size), *changes = numbers(&scratch, program->total);
    solve_refined(self, residual, dy, scratch);
    apply_terms(&self->layout, self->data, dy, 0, changes, scratch);
    bool feasible = all_stay_inside(program, DUAL_ROOM, changes, scratch);
    copy(self->now.dual, lambdas(program, &scratch), program->total);
    if (feasible) {
        accumulate(self->now.dual, 1, changes, program->total);
    }
    return feasible;
}

/* Replace M by the inverse root that makes it a multiple of I, or by I if M is nearly singular. */
static void whiten(Matrix M, double factor, Scratch scratch) {
    Index r = M.rows;
    Matrix unit = scaled(&scratch, (double)r / trace(M.at, r), M), lowered = scaled(&scratch, 1, unit);
    for (Index i = 0; i < r; i++) {
        *cell(lowered, i, i) *= 1 - WEAKEST_DIRECTION;
        if (*cell(unit, i, i) == 0) { /* a row that no inequality holds */
            *cell(unit, i, i) = *cell(lowered, i, i) = 1;
        }
    }
    if (isfinite(factor) && cholesky(lowered.at, r) && inverse_root(unit, M, scratch)) {
        set(M, factor, M);
        return;
    }
    clear(M.at, r * r);
    add_to_diagonal(M.at, r, 1);
}

/* A term adds about (L'L) ⊗ (R'R) to the complement. Whiten the nearest single Kronecker product to their sum. */
static void rebase(Engine *self, Scratch scratch) {
    const Layout *layout = &self->layout;
    double *turns = zeros(&scratch, 1, layout->bases_size).at;
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        for (Index t = 0; t < c->matrix_terms; t++) {
            const Variable *v = layout->variables + c->terms[t].owner;
            Matrix L = rows_of(factors_of(c, self->data), c->terms[t].left, v->rows);
            Matrix R = rows_of(factors_of(c, self->data), c->terms[t].right, v->columns);
            double square = c->weights[t] * c->weights[t];
            product(square_at(turns + v->left_basis, L.rows), square * dot(R.at, R.at, R.rows * c->order), L, T(L), 1);
            product(square_at(turns + v->right_basis, R.rows), square * dot(L.at, L.at, L.rows * c->order), R, T(R), 1);
        }
    }
    for (const Variable *v = layout->variables; v < layout->variables + layout->variable_count; v++) {
        double factor = pow(trace(turns + v->left_basis, v->rows) / (double)v->size, -0.25);
        whiten(square_at(turns + v->left_basis, v->rows), factor, scratch);
        turn_rows(square_at(self->now.bases + v->left_basis, v->rows), turns + v->left_basis, scratch);
        if (!v->symmetric) {
            whiten(square_at(turns + v->right_basis, v->columns), factor, scratch);
            turn_rows(square_at(self->now.bases + v->right_basis, v->columns), turns + v->right_basis, scratch);
        }
    }
    rebase_terms(layout, self->data, turns, scratch);
    rebase_gradient(layout, self->now.cost, turns, scratch);
}

/* The diagonal is raised a little if rounding has made the complement indefinite. */
static bool factorise_complement(Engine *self, Scratch scratch) {
    Matrix H = self->factor;
    double *diagonal = numbers(&scratch, H.rows), *notes = self->now.notes;
    while (notes[RAISED] < 1e-6) {
        assemble_complement(&self->layout, self->data, H, scratch);
        for (Index i = 0; i < H.rows; i++) {
            diagonal[i] = *cell(H, i, i) = *cell(H, i, i) == 0 ? 1 : *cell(H, i, i) * (1 + notes[RAISED]);
        }
        double start = now();
        bool definite = cholesky(H.at, H.rows);
        notes[FACTOR_SECONDS] += now() - start;
        if (definite) {
            notes[LEAST_PIVOT] = 1;
            for (Index i = 0; i < H.rows; i++) {
                notes[LEAST_PIVOT] = fmin(notes[LEAST_PIVOT], *cell(H, i, i) * *cell(H, i, i) / diagonal[i]);
            }
            return true;
        }
        notes[RAISED] = fmax(30 * notes[RAISED], 1e-14);
    }
    return false;
}

static void add_to_constants(const Engine *self, const double *change) {
    for (const Constraint *c = self->layout.constraints; c < self->layout.constraints + self->layout.count; c++) {
        accumulate(dense_of(c, self->data).at, 1, change + c->offset, c->order * c->order);
    }
}

/* Make the present scaling the anchor. The check and the next solve both start from the last one. */
static void drop_anchor(Engine *self, Scratch scratch) {
    for (const Cone *cone = self->program.cones; cone < self->program.cones + self->program.count; cone++) {
        Scratch own = scratch;
        set(of_cone(self->now.anchor, cone), 1, times(&own, of_cone(self->now.anchor, cone), cone->G));
        clear(cone->G.at, cone->order * cone->order);
        add_to_diagonal(cone->G.at, cone->order, 1);
    }
    copy(self->now.anchor_bases, self->now.bases, self->layout.bases_size);
    self->now.notes[ANCHORED] = 1;
}

static bool engine_advance(Program *program, double *dy, double *changes, double *turns, Scratch scratch) {
    (void)turns;
    Engine *self = (Engine *)program;
    double *moved = numbers(&scratch, program->total);
    apply_terms(&self->layout, self->data, dy, 0, moved, scratch);
    add_to_constants(self, moved);
    program->offset = self->now.notes[OFFSET] += dot(program->cost, dy, program->size);
    restore_point(&self->layout, dy, self->now.bases, scratch);
    accumulate(self->now.y, 1, dy, program->size);

    rescale_terms(&self->layout, self->data, changes, scratch);
    rebase(self, scratch);
    self->now.notes[ANCHORED] = 0;
    double gap = dot(self->now.lam, self->now.lam, self->layout.degree);
    if (gap > self->anchor_gap * fmax(fabs(program->offset), self->smallest)) {
        drop_anchor(self, scratch);
    }
    return factorise_complement(self, scratch);
}

/* Bring the problem's own data and cost to an anchored iterate. Each inequality must exceed its `margins`.
   With no scale yet, the objective gets the one at which a Newton step on it alone has a length of 1. */
static bool start_engine(Engine *self, const double *margins, Scratch scratch) {
    enum { FIRST_REBASINGS = 3 };
    const Layout *layout = &self->layout;
    Iterate now = self->now;
    double *moved = numbers(&scratch, layout->total), *step = numbers(&scratch, layout->unknowns);
    apply_terms(layout, self->data, now.y, 0, moved, scratch);
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        for (Index i = 0; i < c->order; i++) {
            moved[c->offset + i * (c->order + 1)] -= *margins++;
        }
    }
    add_to_constants(self, moved);
    now.notes[OFFSET] = dot(now.cost, now.y, layout->unknowns);
    rescale_terms(layout, self->data, now.anchor, scratch);
    rebase_terms(layout, self->data, now.bases, scratch);
    rebase_gradient(layout, now.cost, now.bases, scratch);
    for (int turn = 0; turn < FIRST_REBASINGS && now.notes[SCALE] == 0; turn++) {
        rebase(self, scratch);
    }
    drop_anchor(self, scratch);
    if (!factorise_complement(self, scratch)) {
        return false;
    }
    if (now.notes[SCALE] == 0) {
        solve_refined(self, now.cost, step, scratch);
        double length = sqrt(dot(now.cost, step, layout->unknowns));
        now.notes[SCALE] = length > 0 && isfinite(length) ? length : 1;
    }
    for (Index i = 0; i < layout->unknowns; i++) {
        now.cost[i] /= now.notes[SCALE];
    }
    self->program.offset = now.notes[OFFSET] /= now.notes[SCALE];
    return true;
}

#endif
