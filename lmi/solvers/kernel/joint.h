/* The joint form in Nesterov-Todd scaling. `JointProgram` in lmi/solvers/joint/program.py is the reference. */
#ifndef LMI_JOINT_H
#define LMI_JOINT_H

#include "cones.h"
#include "terms.h"

/* sym(L·Ξ·R') + U·diag(weight·s[owner])·U' ⪰ 0. An owner of -1 stands for the number 1. */
typedef struct {
    Matrix L, R, U;
    const int64_t *owners;
    const double *weights;
} Inequality;

/* y is Ξ, then s. The cones are those of the inequalities, then Ξ ⪰ 0, and then one for each scalar. */
typedef struct {
    Program program;
    Inequality *inequalities;
    ScalarTerms *terms; /* of each inequality */
    Index count, p, scalars;
    Matrix basis;
} Joint;

static inline const Cone *matrix_cone(const Joint *joint) { return joint->program.cones + joint->count; }

static inline const Cone *scalar_cone(const Joint *joint, Index i) { return matrix_cone(joint) + 1 + i; }

static inline double scalar_scaling(const Joint *joint, Index i) {
    double G = *scalar_cone(joint, i)->G.at;
    return G * G;
}

/* What a scalar's dual can take of a residual. The objective's own equation only fixes a scale. */
static inline double scalar_room(const Joint *joint, Index i) {
    double cost = joint->program.cost[joint->p * joint->p + i];
    return fmax(*scalar_cone(joint, i)->lam * scalar_scaling(joint, i), 1e-7 * fabs(cost));
}

static void joint_describe(Program *program, Scratch *kept) {
    Joint *joint = (Joint *)program;
    joint->terms = records(kept, joint->count, sizeof(ScalarTerms));
    for (Index k = 0; k < joint->count; k++) {
        const Inequality *q = joint->inequalities + k;
        joint->terms[k] = scalar_terms(kept, T(q->U), T(q->U), q->owners, q->weights, joint->scalars);
    }
}

static void joint_apply(const Program *program, double *y, double constant, double *out, Scratch scratch) {
    const Joint *joint = (const Joint *)program;
    Index p = joint->p;
    for (Index k = 0; k < joint->count; k++) {
        Matrix own = of_cone(out, program->cones + k);
        clear(own.at, own.rows * own.rows);
        add_sandwich(own, 1, joint->inequalities[k].L, matrix_at(y, p, p), T(joint->inequalities[k].R), scratch);
        add_terms(joint->terms + k, y + p * p, constant, own, scratch);
        symmetrise(own.at, own.rows);
    }
    copy(out + matrix_cone(joint)->offset, y, p * p);
    for (Index i = 0; i < joint->scalars; i++) {
        out[scalar_cone(joint, i)->offset] = scalar_scaling(joint, i) * y[p * p + i];
    }
}

static void joint_adjoint(const Program *program, double *matrices, double *out, Scratch scratch) {
    const Joint *joint = (const Joint *)program;
    Index p = joint->p;
    copy(out, matrices + matrix_cone(joint)->offset, p * p);
    for (Index i = 0; i < joint->scalars; i++) {
        out[p * p + i] = scalar_scaling(joint, i) * matrices[scalar_cone(joint, i)->offset];
    }
    for (Index k = 0; k < joint->count; k++) {
        Matrix own = of_cone(matrices, program->cones + k);
        add_sandwich(matrix_at(out, p, p), 1, T(joint->inequalities[k].L), own, joint->inequalities[k].R, scratch);
        pull_terms(joint->terms + k, own, out + p * p, scratch);
    }
    symmetrise(out, p);
}

/* Ξ ⪰ 0 and s ≥ 0 have no constant, so their duals take the residual at no cost to the bound. */
static bool joint_dual_is_feasible(const Program *program, double *residual, Scratch scratch) {
    const Joint *joint = (const Joint *)program;
    for (Index i = 0; i < joint->scalars; i++) {
        if (!(2 * residual[joint->p * joint->p + i] > -scalar_room(joint, i))) {
            return false;
        }
    }
    return stays_inside(matrix_cone(joint), 2, matrix_at(residual, joint->p, joint->p), scratch);
}

static bool joint_advance(Program *program, double *dy, double *changes, double *turns, Scratch scratch) {
    Joint *joint = (Joint *)program;
    Index p = joint->p;
    Matrix turn = of_cone(turns, matrix_cone(joint));
    set(joint->basis, 1, times(&scratch, joint->basis, turn));
    for (Index k = 0; k < joint->count; k++) {
        Scratch own = scratch;
        const Inequality *q = joint->inequalities + k;
        Matrix G = of_cone(changes, program->cones + k);
        product(q->L, 1, T(G), times(&own, q->L, turn), 0);
        product(q->R, 1, T(G), times(&own, q->R, turn), 0);
        set(q->U, 1, times(&own, T(G), q->U));
    }
    clear(program->y, p * p);
    for (Index i = 0; i < p; i++) {
        program->y[i * (p + 1)] = matrix_cone(joint)->lam[i];
    }
    accumulate(program->y + p * p, 1, dy + p * p, joint->scalars);
    return true;
}

#endif
