/* The direct path's memory, its first iterate, and its answer. */
#ifndef LMI_DIRECT_H
#define LMI_DIRECT_H

#include "joint.h"
#include "path.h"

/* Hands out one allocation piece by piece. With no memory yet, it only counts. */
typedef struct {
    double *memory;
    Index used;
} Arena;

static double *take(Arena *arena, Index count) {
    double *piece = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += aligned(count);
    return piece;
}

/* Return the sign for which R = sign·L, or 0 if there is none. */
static double shared_sign(const Inequality *q) {
    bool same = true, opposite = true;
    for (Index i = 0; i < q->L.rows * q->L.columns && (same || opposite); i++) {
        same = same && q->L.at[i] == q->R.at[i];
        opposite = opposite && q->L.at[i] == -q->R.at[i];
    }
    return same ? 1 : opposite ? -1 : 0;
}

static void shape_block(Block *b, Index p, Index order, Index columns, double sign) {
    b->order = order;
    b->columns = columns;
    b->sign = sign != 0 ? sign : 1;
    b->right = sign != 0 ? 0 : p;
    b->units = b->right + p;
    b->width = b->units + columns;
    b->stride = b->width + order;
}

static void lay_out(State *state, Arena *arena) {
    Index p = state->p, largest = p * p * p;
    state->degree = state->scalars;
    state->terms = 0;
    for (Block *b = state->blocks; b < state->blocks + state->count; b++) {
        double **squares[] = {&b->Z, &b->residual, &b->dS, &b->dZ, &b->target};
        for (size_t k = 0; k < sizeof squares / sizeof *squares; k++) {
            *squares[k] = take(arena, b->order * b->order);
        }
        b->Phi = take(arena, b->order * b->stride);
        b->weights = take(arena, b->columns);
        b->owners = (Index *)take(arena, b->columns);
        largest = larger(largest, b->stride * b->stride);
        state->degree += b->order;
        state->terms += term_count(b);
    }
    double **vectors[] = {&state->s, &state->z, &state->ds, &state->dz, &state->aim, &state->dy};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) {
        *vectors[k] = take(arena, state->unknowns);
    }
    for (int k = 0; k < 4; k++) {
        state->work[k] = take(arena, largest);
    }
    state->basis = take(arena, p * p);
    state->dual_residual = take(arena, p * p + state->scalars);
    state->left = take(arena, state->terms * p * p);
    state->right = take(arena, state->terms * p * p);
    state->H = take(arena, state->unknowns * state->unknowns);
}

/* `count` includes the last block, Ξ ⪰ 0, which gets its shape here. */
static State sized_state(Index p, Index scalars, Index count, Block *blocks) {
    Index packed = p * (p + 1) / 2;
    shape_block(blocks + count - 1, p, p, 0, 1);
    return (State){
        .p = p, .scalars = scalars, .packed = packed, .unknowns = packed + scalars, .count = count, .blocks = blocks};
}

/* Make every dual matrix a multiple of I, and give the last block its factor. */
static void centre_duals(State *state, double size) {
    for (Block *b = state->blocks; b < state->blocks + state->count; b++) {
        clear(b->Z, b->order * b->order);
        add_to_diagonal(b->Z, b->order, size);
    }
    Block *last = state->blocks + state->count - 1;
    clear(last->Phi, state->p * last->stride);
    for (Index i = 0; i < state->p; i++) {
        last->Phi[i * last->stride + i] = 1;
    }
}

/* Start an inequality at a slack of `slack` times the size of each row's terms, and Ξ at `slack` times I. */
static void load_block(Block *b, const Inequality *q, Index p, double slack) {
    Matrix Phi = matrix_at(b->Phi, b->order, b->stride);
    clear(b->Phi, b->order * b->stride);
    for (Index i = 0; i < b->order; i++) {
        Matrix L = rows_of(q->L, i, 1), R = rows_of(q->R, i, 1), U = rows_of(q->U, i, 1);
        double size = fmax(fmax(1, largest_entry(U)), sqrt(largest_entry(L) * largest_entry(R)));
        set(part(Phi, i, b->right, 1, p), 1 / size, R);
        set(part(Phi, i, 0, 1, p), 1 / size, L);
        set(part(Phi, i, b->units, 1, b->columns), 1 / (size * sqrt(slack)), U);
        *cell(Phi, i, b->width + i) = 1 / (size * sqrt(slack));
    }
    copy(b->weights, q->weights, b->columns);
    for (Index c = 0; c < b->columns; c++) {
        b->owners[c] = (Index)q->owners[c];
    }
}

static void start_cold(State *state, const Inequality *inequalities, double slack, double dual) {
    for (Index k = 0; k < state->count - 1; k++) {
        load_block(state->blocks + k, inequalities + k, state->p, slack);
    }
    centre_duals(state, slack * dual);
    clear(state->basis, state->p * state->p);
    add_to_diagonal(state->basis, state->p, sqrt(slack));
    for (Index i = 0; i < state->scalars; i++) {
        state->s[i] = slack;
        state->z[i] = dual;
    }
}

/* A limit that is less than half used takes its slack as it is. That slack is in `residual`, and can be vast. */
static bool adopt_slack(const State *state, Block *b) {
    Index r = b->order;
    double *C = state->work[0], *inverse = state->work[1], *old = state->work[2];
    copy(C, b->residual, r * r);
    multiply('N', 'T', r, r, state->p, -1, b->Phi, b->stride, b->Phi, b->stride, 1, C, r);
    if (b->sign > 0 || !cholesky(C, r) || !factor_after(b->residual, b->residual, 0, r, C)) {
        return false;
    }
    invert_lower(C, r, inverse);
    copy(old, b->Phi, r * b->stride);
    multiply('N', 'N', r, b->stride, r, 1, inverse, r, old, b->stride, 0, b->Phi, b->stride);
    return true;
}

/* After a cold start, move to the waypoint of another solve. Return how far its slacks are from this problem's. */
static double start_warm(State *state, const Inequality *inequalities, double *waypoint) {
    Index p = state->p;
    Matrix basis = matrix_at(state->basis, p, p);
    double distance = 0;
    exchange_waypoint(state, waypoint, false);
    for (Index k = 0; k < state->count - 1; k++) {
        const Inequality *q = inequalities + k;
        Block *b = state->blocks + k;
        Matrix Phi = matrix_at(b->Phi, b->order, b->stride), G = columns_of(Phi, b->width, b->order);
        Matrix turned = matrix_at(state->work[0], b->order, p);
        for (Index first = 0; first < b->units; first += p) {
            product(turned, 1, first ? q->R : q->L, basis, 0);
            product(columns_of(Phi, first, p), 1, G, turned, 0);
        }
        product(columns_of(Phi, b->units, b->columns), 1, G, q->U, 0);
        evaluate(state, b, NULL, state->s, 1, b->residual);
        if (!adopt_slack(state, b)) {
            add_to_diagonal(b->residual, b->order, -1);
            distance = fmax(distance, sqrt(dot(b->residual, b->residual, b->order * b->order)));
        }
    }
    return distance;
}

/* Write each dual matrix as a factor, end to end. Return false if one has none. */
static bool store_duals(const State *state, double *out) {
    for (const Block *b = state->blocks; b < state->blocks + state->count - 1; b++) {
        Index r = b->order;
        if (!cholesky(b->Z, r)) {
            return false;
        }
        clear_upper(b->Z, r);
        multiply('T', 'N', r, r, r, 1, b->Phi + b->width, b->stride, b->Z, r, 0, out, r);
        out += r * r;
    }
    return true;
}

#endif
