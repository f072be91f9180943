/* Path following for the joint form, with the start and the end of lmi/solvers/path.py. */
#ifndef LMI_PATH_H
#define LMI_PATH_H

#include "ladder.h"
#include "newton.h"
#include "watch.h"

typedef enum { OPTIMAL, STALLED, CUT_OFF, TIME_LIMIT } Status;

typedef struct {
    double enough, cutoff, smallest, tolerance, floor, waypoint_gap;
    int bounded, correctors, iterations;
    Watch watch;
} Stop;

typedef struct {
    Status status;
    int iterations;
    bool feasible, dual_feasible;
    double factor_seconds;
} Outcome;

enum { PATIENCE = 8 };

static inline double *exchange(double *own, double *kept, Index count, bool save) {
    copy(save ? kept : own, save ? own : kept, count);
    return kept + count;
}

/* Save or restore a waypoint: an iterate in its scaled form, from which the solve of a nearby problem can start. */
static void exchange_waypoint(State *state, double *waypoint, bool save) {
    waypoint = exchange(state->basis, waypoint, state->p * state->p, save);
    waypoint = exchange(state->s, waypoint, state->scalars, save);
    waypoint = exchange(state->z, waypoint, state->scalars, save);
    for (Block *b = state->blocks; b < state->blocks + state->count; b++) {
        waypoint = exchange(b->Z, waypoint, b->order * b->order, save);
        for (Index i = 0; i < b->order && b < state->blocks + state->count - 1; i++) {
            waypoint = exchange(b->Phi + i * b->stride + b->width, waypoint, b->order, save);
        }
    }
}

/* Return the longest step that goes no more than `fraction` of the way to the boundary. */
static double longest_step(const State *state, bool dual, double fraction) {
    int high = RUNGS - 1;
    for (Index i = 0; i < state->scalars; i++) {
        double value = dual ? state->z[i] : state->s[i], change = dual ? state->dz[i] : state->ds[i];
        while (high >= 0 && !(fraction * value + ladder[high] * change > 0)) {
            high--;
        }
    }
    for (const Block *b = state->blocks; b < state->blocks + state->count && high >= 0; b++) {
        high = highest_rung(dual ? b->Z : NULL, dual ? b->dZ : b->dS, b->order, fraction, high, state->work[0]);
    }
    return high < 0 ? 0 : ladder[high];
}

static double gap_after(const State *state, double primal, double dual) {
    double gap = 0;
    for (Index i = 0; i < state->scalars; i++) {
        gap += (state->s[i] + primal * state->ds[i]) * (state->z[i] + dual * state->dz[i]);
    }
    for (const Block *b = state->blocks; b < state->blocks + state->count; b++) {
        Index r = b->order;
        gap += trace(b->Z, r) + dual * trace(b->dZ, r);
        gap += primal * (dot(b->dS, b->Z, r * r) + dual * dot(b->dS, b->dZ, r * r));
    }
    return gap;
}

/* Take the step, and rescale so that every slack, and Ξ, is I again. */
static bool advance(State *state, double primal, double dual) {
    Index p = state->p;
    double *turn = state->work[3], *C = state->work[1], *other = state->work[2], *scratch = state->work[0];
    if (!factor_after(NULL, state->blocks[state->count - 1].dS, primal, p, turn)) {
        return false;
    }
    clear_upper(turn, p);
    copy(scratch, state->basis, p * p);
    multiply('N', 'N', p, p, p, 1, scratch, p, turn, p, 0, state->basis, p);
    for (Block *b = state->blocks; b < state->blocks + state->count; b++) {
        Index r = b->order;
        if (!factor_after(NULL, b->dS, primal, r, C)) {
            return false;
        }
        clear_upper(C, r);
        for (Index i = 0; i < r * r; i++) {
            other[i] = b->Z[i] + dual * b->dZ[i];
        }
        multiply('N', 'N', r, r, r, 1, other, r, C, r, 0, scratch, r);
        multiply('T', 'N', r, r, r, 1, C, r, scratch, r, 0, b->Z, r);
        symmetrise(b->Z, r);
        if (b == state->blocks + state->count - 1) {
            break;
        }
        copy(scratch, b->Phi, r * b->stride);
        for (Index first = 0; first < b->units; first += p) {
            multiply('N', 'N', r, p, p, 1, b->Phi + first, b->stride, turn, p, 0, scratch + first, b->stride);
        }
        invert_lower(C, r, other);
        multiply('N', 'N', r, b->stride, r, 1, other, r, scratch, b->stride, 0, b->Phi, b->stride);
    }
    for (Index i = 0; i < state->scalars; i++) {
        state->s[i] += primal * state->ds[i];
        state->z[i] += dual * state->dz[i];
    }
    return true;
}

/* Compute both residuals. Return the dual objective, and the dual residual's product with y. */
static double find_residuals(State *state, double *charge) {
    Index p = state->p;
    double bound = 0, *on_Xi = state->dual_residual, *on_scalars = on_Xi + p * p;
    clear(on_Xi, p * p);
    copy(on_scalars, state->z, state->scalars);
    for (Block *b = state->blocks; b < state->blocks + state->count; b++) {
        evaluate(state, b, NULL, state->s, 1, b->residual);
        add_to_diagonal(b->residual, b->order, -1);
        bound -= pull(state, b, b->Z, on_Xi, on_scalars);
    }
    symmetrise(on_Xi, p);
    for (Index i = 0; i < state->scalars; i++) {
        on_scalars[i] -= state->cost[i];
    }
    *charge = fabs(trace(on_Xi, p) + dot(on_scalars, state->s, state->scalars));
    return bound;
}

static bool is_feasible(const State *state) {
    for (const Block *b = state->blocks; b < state->blocks + state->count; b++) {
        if (!factor_after(NULL, b->residual, 2, b->order, state->work[0])) {
            return false;
        }
    }
    return true;
}

/* Ξ ⪰ 0 and s ≥ 0 have no constant, so their duals take the residual at no cost to the bound. */
static bool is_dual_feasible(const State *state) {
    const double *on_scalars = state->dual_residual + state->p * state->p;
    for (Index i = 0; i < state->scalars; i++) {
        if (!(2 * on_scalars[i] < fmax(state->z[i], 1e-7 * fabs(state->cost[i])))) {
            return false;
        }
    }
    return factor_after(state->blocks[state->count - 1].Z, state->dual_residual, -2, state->p, state->work[0]);
}

static bool factorise(State *state, double *seconds) {
    /* The diagonal is raised a little if rounding has made the complement indefinite. */
    static const double raised[] = {0, 1e-14, 1e-12, 1e-10};
    for (size_t attempt = 0; attempt < sizeof raised / sizeof *raised; attempt++) {
        assemble(state);
        for (Index i = 0; i < state->unknowns; i++) {
            state->H[i * (state->unknowns + 1)] *= 1 + raised[attempt];
        }
        double start = now();
        bool definite = cholesky(state->H, state->unknowns);
        *seconds += now() - start;
        if (definite) {
            return true;
        }
    }
    return false;
}

/* The waypoint is the last iterate whose relative gap is above `waypoint_gap`, or else the first.
   A `warm` start is given up as soon as its gap exceeds the objective, for it has then lost its lead. */
static Outcome follow(State *state, Stop *stop, double *waypoint, bool warm) {
    Outcome outcome = {STALLED, 0, false, false, 0};
    double left[] = {1, 1}, records[] = {INFINITY, INFINITY, INFINITY, INFINITY};
    for (int idle = 0;; outcome.iterations++) {
        double charge = 0, bound = find_residuals(state, &charge), gap = dot(state->s, state->z, state->scalars);
        for (const Block *b = state->blocks; b < state->blocks + state->count; b++) {
            gap += trace(b->Z, b->order);
        }
        double value = dot(state->cost, state->s, state->scalars);
        double needed = stop->tolerance * fmax(fabs(value), stop->smallest);
        if (outcome.iterations == 0 || gap > stop->waypoint_gap * fabs(value)) {
            exchange_waypoint(state, waypoint, true);
        }
        bool near = gap + charge <= needed;
        outcome.feasible = (near || value < stop->enough || bound > stop->cutoff) && is_feasible(state);
        outcome.dual_feasible = outcome.feasible && near && stop->bounded && is_dual_feasible(state);
        if (outcome.feasible && (value < stop->enough || (near && (outcome.dual_feasible || !stop->bounded)))) {
            outcome.status = OPTIMAL;
            return outcome;
        }
        const double measures[] = {gap / needed, left[0], left[1], 1 / fmax(bound, 1e-300)};
        idle++;
        for (int k = 0; k < 4; k++) {
            idle = measures[k] < 0.8 * records[k] ? 0 : idle;
            records[k] = fmin(records[k], measures[k]);
        }
        outcome.status = must_stop(&stop->watch)                     ? TIME_LIMIT
                         : bound > stop->cutoff && !outcome.feasible ? CUT_OFF
                                                                     : STALLED;
        if (outcome.status != STALLED || idle > PATIENCE || outcome.iterations >= stop->iterations ||
            (warm && gap > fabs(value)) || !(fabs(value) + gap < 1e60) || !factorise(state, &outcome.factor_seconds)) {
            return outcome;
        }
        find_direction(state, 0, false);
        double primal = longest_step(state, false, 1), dual = longest_step(state, true, 1), least = fmin(primal, dual);
        double share = pow(fmin(1, fmax(gap_after(state, primal, dual), 0) / gap), fmax(2, 3 * least * least));
        share = fmax(share, fmin(stop->floor * needed / gap, 2));
        for (int turn = 0; turn < (least > 0.3 ? stop->correctors : 1); turn++) {
            find_direction(state, share * gap / (double)state->degree, true);
        }
        primal = longest_step(state, false, 0.85 + 0.14 * least);
        dual = longest_step(state, true, 0.85 + 0.14 * least);
        if (!advance(state, primal, dual)) {
            outcome.feasible = false;
            return outcome;
        }
        left[0] = fmax(left[0] * (1 - primal), 1e-24);
        left[1] = fmax(left[1] * (1 - dual), 1e-24);
    }
}

#endif
