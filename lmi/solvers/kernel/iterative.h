/* Newton's equations by conjugate gradients. `IterativeProgram` in lmi/solvers/joint/iterative.py is the reference. */
#ifndef LMI_ITERATIVE_H
#define LMI_ITERATIVE_H

#include "direct.h"
#include "stein.h"

/* `y` is the last solution, in the preconditioner's basis, and `image` the complement times it. */
typedef struct {
    Joint joint;
    Index states;
    int most_steps, most_careful, steps_left, steps, careful_steps;
    bool factor_final; /* whether a final solve takes a Cholesky factorisation */
    double strictness; /* a factor on the error that conjugate gradients may leave */
    double factor_seconds;
    Watch *watch;
    Factor factor;
    Complement complement;
    Stein stein;
    double *y, *image;
} Iterative;

static bool iterative_factorise(Program *program, Scratch *kept) {
    Iterative *self = (Iterative *)program;
    self->y = zeros(kept, 1, self->joint.program.size).at;
    self->image = zeros(kept, 1, self->joint.program.size).at;
    if (!find_factor(&self->factor, &self->joint, self->states, kept)) {
        return false;
    }
    self->complement = complement_of(kept, &self->joint, self->factor.turn, self->states);
    return find_stein(&self->stein, &self->joint, &self->complement, &self->factor, kept);
}

/* The step itself takes some of the room that the dual cones have now. */
static bool has_room(const Joint *joint, const double *residual) {
    Index entries = joint->p * joint->p;
    for (Index i = 0; i < joint->scalars; i++) {
        if (!(8 * fabs(residual[entries + i]) < scalar_room(joint, i))) {
            return false;
        }
    }
    return 2 * sqrt(dot(residual, residual, entries)) < matrix_cone(joint)->lam[0];
}

static void turn_unknowns(const Joint *joint, Matrix turn, double *from, double *to, Scratch scratch) {
    Index p = joint->p;
    clear(to, p * p);
    add_sandwich(matrix_at(to, p, p), 1, turn, matrix_at(from, p, p), T(turn), scratch);
    copy(to + p * p, from + p * p, joint->scalars);
}

static bool conjugate_gradients(Iterative *self, double *right, double energy, bool final, Scratch scratch) {
    Index size = self->joint.program.size;
    double *residual = numbers(&scratch, size), *direction = numbers(&scratch, size), *other = numbers(&scratch, size);
    turn_unknowns(&self->joint, T(self->factor.turn), right, residual, scratch);
    accumulate(residual, -1, self->image, size);
    precondition(&self->stein, residual, direction, scratch);
    double error = dot(residual, direction, size);
    for (int step = 0; step < (final ? self->most_careful : self->most_steps); step++) {
        if (error <= energy && (!final || has_room(&self->joint, residual))) {
            break;
        }
        if (must_stop(self->watch) || self->steps > self->steps_left || !isfinite(error)) {
            return false;
        }
        complement_times(&self->complement, direction, other, scratch);
        double length = error / dot(direction, other, size), before = error;
        accumulate(self->y, length, direction, size);
        accumulate(self->image, length, other, size);
        accumulate(residual, -length, other, size);
        precondition(&self->stein, residual, other, scratch);
        error = dot(residual, other, size);
        for (Index i = 0; i < size; i++) {
            direction[i] = other[i] + error / before * direction[i];
        }
        self->steps++;
        self->careful_steps += final ? 1 : 0;
    }
    return true;
}

/* With every dual matrix at I, the direct path's complement is the one in this scaling. */
static State as_direct(const Joint *joint, Scratch *kept) {
    Index p = joint->p;
    State state = sized_state(p, joint->scalars, joint->count + 1, records(kept, joint->count + 1, sizeof(Block)));
    for (Index k = 0; k < joint->count; k++) {
        const Inequality *q = joint->inequalities + k;
        shape_block(state.blocks + k, p, q->L.rows, q->U.columns, k ? side_of(q) : 0);
    }
    Arena arena = {NULL, 0};
    lay_out(&state, &arena);
    arena = (Arena){numbers(kept, arena.used), 0};
    lay_out(&state, &arena);
    for (Index k = 0; k < joint->count; k++) {
        const Inequality *q = joint->inequalities + k;
        Block *b = state.blocks + k;
        Matrix Phi = matrix_at(b->Phi, b->order, b->stride);
        set(columns_of(Phi, 0, p), 1, q->L);
        set(columns_of(Phi, b->right, p), 1, b->right ? q->R : q->L);
        set(columns_of(Phi, b->units, b->columns), 1, q->U);
        copy(b->weights, q->weights, b->columns);
        for (Index c = 0; c < b->columns; c++) {
            b->owners[c] = (Index)q->owners[c];
        }
    }
    centre_duals(&state, 1);
    for (Index i = 0; i < joint->scalars; i++) {
        state.s[i] = 1;
        state.z[i] = scalar_scaling(joint, i) * scalar_scaling(joint, i);
    }
    return state;
}

/* The complement squares the condition number, so the solution is refined with the factors themselves. */
static bool solve_by_factor(Iterative *self, const double *right, double *dy, Scratch scratch) {
    const Program *program = &self->joint.program;
    State state = as_direct(&self->joint, &scratch);
    Index p = state.p;
    double *missed = numbers(&scratch, program->size), *image = numbers(&scratch, program->total);
    if (!factorise(&state, &self->factor_seconds)) {
        return false;
    }
    turn_unknowns(&self->joint, self->factor.turn, self->y, dy, scratch);
    for (int pass = 0; pass < 2; pass++) {
        joint_apply(program, dy, 0, image, scratch);
        joint_adjoint(program, image, missed, scratch);
        accumulate(missed, -1, right, program->size);
        clear(state.dy, state.packed);
        pack(missed, p, 1, state.dy);
        copy(state.dy + state.packed, missed + p * p, state.scalars);
        substitute(state.H, state.unknowns, state.dy);
        unpack(state.dy, p, missed);
        copy(missed + p * p, state.dy + state.packed, state.scalars);
        accumulate(dy, -1, missed, program->size);
    }
    return true;
}

/* A corrector starts from the predictor, and a final solve from the corrector. */
static bool iterative_solve(Program *program, double *right, double energy, bool final, double *dy, Scratch scratch) {
    Iterative *self = (Iterative *)program;
    if (final && self->factor_final) {
        return solve_by_factor(self, right, dy, scratch);
    }
    if (!conjugate_gradients(self, right, self->strictness * energy, final, scratch)) {
        return false;
    }
    turn_unknowns(&self->joint, self->factor.turn, self->y, dy, scratch);
    return true;
}

#endif
