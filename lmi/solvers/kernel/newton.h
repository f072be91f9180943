/* The joint form at one iterate, and its Newton equations.

   Every inequality is scaled so that its slack is I, and Ξ is in the basis in which it is I itself. With that scaling
   the direction of Helmberg, Kojima and Monteiro needs no eigenvalues: dZ = μ·I - Z - sym(dS·Z). */
#ifndef LMI_NEWTON_H
#define LMI_NEWTON_H

#include "dense.h"

/* sym(L·Ξ·R') + U·diag(weight·s[owner])·U' ⪰ 0. Where R = sign·L, the two share their columns. */
typedef struct {
    Index order, columns;
    Index right, units, width, stride; /* where R and U begin in a row of Φ, where they end, and its length */
    double sign;
    Index *owners;
    double *weights;
    double *Phi; /* [L R U G'], where G is the scaling so far */
    double *Z, *residual, *dS, *dZ, *target;
} Block;

/* y is the lower triangle of a matrix T with Ξ = T + T', and then the scalars. */
typedef struct {
    Index p, scalars, packed, unknowns, count, degree, terms;
    Block *blocks; /* the last is Ξ ⪰ 0 */
    const double *cost;
    double *s, *z, *ds, *dz, *aim; /* s ≥ 0, its duals, their steps, and the corrector's target */
    double *basis, *H, *left, *right, *dy, *dual_residual;
    double *work[4];
} State;

static inline Index term_count(const Block *b) { return b->right ? 8 : b->order > 1 ? 2 : 1; }

/* out = F(Ξ, s), with its constant multiplied by `constant`. Xi may be NULL for I. */
static void evaluate(const State *state, const Block *b, const double *Xi, const double *s, double constant,
                     double *out) {
    Index p = state->p, r = b->order, inner = p + b->columns;
    double *weighted = state->work[0];
    if (Xi) {
        multiply('N', 'N', r, p, p, b->sign, b->Phi, b->stride, Xi, p, 0, weighted, inner);
    }
    for (Index i = 0; i < r; i++) {
        const double *row = b->Phi + i * b->stride;
        for (Index j = 0; j < p && !Xi; j++) {
            weighted[i * inner + j] = b->sign * row[j];
        }
    }
    for (Index c = 0; c < b->columns; c++) {
        double weight = b->weights[c] * (b->owners[c] < 0 ? constant : s[b->owners[c]]);
        for (Index i = 0; i < r; i++) {
            weighted[i * inner + p + c] = weight * b->Phi[i * b->stride + b->units + c];
        }
    }
    multiply('N', 'T', r, r, inner, 1, weighted, inner, b->Phi + b->right, b->stride, 0, out, r);
    symmetrise(out, r);
}

/* Add the gradient of trace(M·F) to a p×p matrix and to the scalars' part. Return trace(M·F(0)). */
static double pull(const State *state, const Block *b, const double *M, double *on_Xi, double *on_scalars) {
    Index p = state->p, r = b->order, inner = p + b->columns;
    double *pulled = state->work[0], constant = 0;
    multiply('N', 'N', r, inner, r, 1, M, r, b->Phi + b->right, b->stride, 0, pulled, inner);
    multiply('T', 'N', p, p, r, b->sign, b->Phi, b->stride, pulled, inner, 1, on_Xi, p);
    for (Index c = 0; c < b->columns; c++) {
        double sum = 0;
        for (Index i = 0; i < r; i++) {
            sum += pulled[i * inner + p + c] * b->Phi[i * b->stride + b->units + c];
        }
        *(b->owners[c] < 0 ? &constant : &on_scalars[b->owners[c]]) += b->weights[c] * sum;
    }
    return constant;
}

/* Add scale·(M + M') to a lower triangle. */
static inline void pack(const double *M, Index p, double scale, double *packed) {
    for (Index a = 0; a < p; a++) {
        for (Index b = 0; b <= a; b++) {
            *packed++ += scale * (M[a * p + b] + M[b * p + a]);
        }
    }
}

static inline void unpack(const double *packed, Index p, double *M) {
    for (Index a = 0; a < p; a++) {
        for (Index b = 0; b <= a; b++) {
            M[a * p + b] = M[b * p + a] = *packed++ * (a == b ? 2 : 1);
        }
    }
}

/* Store the map Ξ ↦ scale·P·Ξ·Q' as a term of the Schur complement. P and Q are blocks of Gram matrices. */
static inline void add_term(State *state, Index term, double scale, const double *P, const double *Q, Index width) {
    Index p = state->p;
    for (Index a = 0; a < p; a++) {
        double *left = state->left + (a * state->terms + term) * p, *right = state->right + (term * p + a) * p;
        for (Index c = 0; c < p; c++) {
            left[c] = scale * P[a * width + c];
            right[c] = Q[a * width + c];
        }
    }
}

/* Add one inequality's share of the rows that belong to scalars, from its Gram matrices Φ'Φ and Φ'ZΦ. */
static void add_scalar_rows(State *state, const Block *b, const double *plain, const double *priced) {
    Index p = state->p, w = b->width;
    double *sum = state->work[0];
    for (Index first = 0, end = 0; first < b->columns; first = end) {
        Index owner = b->owners[first];
        while (end < b->columns && b->owners[end] == owner) {
            end++;
        }
        if (owner < 0) {
            continue;
        }
        double *row = state->H + (state->packed + owner) * state->unknowns, *weighted = sum + p * p;
        for (int side = 0; side < 2; side++) {
            const double *one = (side ? priced : plain) + (b->units + first) * w;
            const double *other = (side ? plain : priced) + (b->units + first) * w + b->right;
            for (Index c = 0; c < end - first; c++) {
                for (Index a = 0; a < p; a++) {
                    weighted[c * p + a] = b->weights[first + c] * one[c * w + a];
                }
            }
            multiply('T', 'N', p, p, end - first, 1, weighted, p, other, w, side, sum, p);
        }
        pack(sum, p, b->sign / 2, row);
        for (Index c = first; c < end; c++) {
            const double *one = plain + (b->units + c) * w + b->units, *other = priced + (b->units + c) * w + b->units;
            for (Index d = 0; d < b->columns; d++) {
                if (b->owners[d] >= 0) {
                    row[state->packed + b->owners[d]] += b->weights[c] * b->weights[d] * one[d] * other[d];
                }
            }
        }
    }
}

/* Fill the lower triangle of the Schur complement. All its rows that share a are one matrix product. */
static void assemble(State *state) {
    Index p = state->p, n = state->unknowns, term = 0;
    double *plain = state->work[1], *priced = state->work[2], *products = state->work[3];
    clear(state->H + state->packed * n, state->scalars * n);
    for (const Block *b = state->blocks; b < state->blocks + state->count; b++) {
        Index r = b->order, w = b->width, L = 0, R = b->right;
        multiply('N', 'N', r, w, r, 1, b->Z, r, b->Phi, b->stride, 0, state->work[0], w);
        multiply('T', 'N', w, w, r, 1, b->Phi, b->stride, b->Phi, b->stride, 0, plain, w);
        multiply('T', 'N', w, w, r, 1, b->Phi, b->stride, state->work[0], w, 0, priced, w);
        const Index corners[4][2] = {
            {L * w + L, R * w + R}, {R * w + R, L * w + L}, {L * w + R, R * w + L}, {R * w + L, L * w + R}};
        Index terms = term_count(b);
        for (Index t = 0; t < terms; t++) {
            const double *P = (t % 2 ? priced : plain) + corners[t / 2][0];
            add_term(state, term++, 2.0 / (double)terms, P, (t % 2 ? plain : priced) + corners[t / 2][1], w);
        }
        add_scalar_rows(state, b, plain, priced);
    }
    for (Index i = 0; i < state->scalars; i++) {
        state->H[(state->packed + i) * (n + 1)] += state->z[i] / state->s[i];
    }
    for (Index a = 0; a < p; a++) {
        Index span = (a + 1) * p;
        multiply('T', 'N', span, a + 1, term, 1, state->right, p * p, state->left + a * term * p, p, 0, products, p);
        for (Index b = 0; b <= a; b++) {
            double *row = state->H + (a * (a + 1) / 2 + b) * n;
            const double *X = products + b * p * p;
            for (Index c = 0; c <= a; c++) {
                for (Index d = 0; d <= c; d++) {
                    *row++ = X[c * p + d] + X[d * p + c];
                }
            }
        }
    }
}

/* Solve for the direction towards Z·S = centre·I. With `correct`, allow for the product of the last direction. */
static void find_direction(State *state, double centre, bool correct) {
    Index p = state->p;
    double *on_Xi = state->work[1], *M = state->work[2], *on_scalars = state->dy + state->packed;
    clear(on_Xi, p * p);
    clear(state->dy, state->packed);
    for (Index i = 0; i < state->scalars; i++) {
        state->aim[i] = (centre - (correct ? state->ds[i] * state->dz[i] : 0)) / state->s[i];
        on_scalars[i] = state->aim[i] - state->cost[i];
    }
    for (Block *b = state->blocks; b < state->blocks + state->count; b++) {
        Index r = b->order;
        if (correct) {
            multiply('N', 'N', r, r, r, -1, b->dS, r, b->dZ, r, 0, b->target, r);
        } else {
            clear(b->target, r * r);
        }
        add_to_diagonal(b->target, r, centre);
        copy(M, b->target, r * r);
        multiply('N', 'N', r, r, r, -1, b->residual, r, b->Z, r, 1, M, r);
        symmetrise(M, r);
        pull(state, b, M, on_Xi, on_scalars);
    }
    pack(on_Xi, p, 1, state->dy);
    substitute(state->H, state->unknowns, state->dy);
    unpack(state->dy, p, on_Xi);
    for (Index i = 0; i < state->scalars; i++) {
        state->ds[i] = on_scalars[i];
        state->dz[i] = state->aim[i] - state->z[i] * (1 + state->ds[i] / state->s[i]);
    }
    for (Block *b = state->blocks; b < state->blocks + state->count; b++) {
        Index r = b->order;
        evaluate(state, b, on_Xi, state->ds, 0, b->dS);
        for (Index i = 0; i < r * r; i++) {
            b->dS[i] += b->residual[i];
            b->dZ[i] = b->target[i] - b->Z[i];
        }
        multiply('N', 'N', r, r, r, -1, b->dS, r, b->Z, r, 1, b->dZ, r);
        symmetrise(b->dZ, r);
    }
}

#endif
