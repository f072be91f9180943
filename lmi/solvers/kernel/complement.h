/* The Schur complement of a problem with one vertex. lmi/solvers/joint/complement.py is the reference. */
#ifndef LMI_COMPLEMENT_H
#define LMI_COMPLEMENT_H

#include "joint.h"

typedef struct {
    Matrix L, R;                    /* the vertex's factors, in the preconditioner's basis */
    Matrix first, second;           /* [L'L/2; L'R/√2] and [R'R; L'R/√2] */
    Matrix *grams;                  /* of the other inequalities; one of order 1 has none */
    Matrix singles, single_scalars; /* for those of order 1, the linear forms row'·Ξ·row + scalars·s */
    Matrix own_block, scalar_block; /* the scalars' block from the vertex and s ≥ 0, and from all but the singles */
    ScalarTerms coupling;
    Index gram_count;
} Complement;

/* Add scale·Σ weight·weight·gram², over the pairs of an inequality's columns, at their owners. */
static void add_squares(Matrix block, double scale, const Inequality *q, Matrix gram) {
    for (Index c = 0; c < gram.rows; c++) {
        for (Index d = 0; d < gram.rows && q->owners[c] >= 0; d++) {
            if (q->owners[d] >= 0) {
                double entry = *cell(gram, c, d);
                *cell(block, q->owners[c], q->owners[d]) += scale * q->weights[c] * q->weights[d] * entry * entry;
            }
        }
    }
}

/* Return a factor's first n columns, which act on X, if the others are only rounding. Otherwise return all. */
static Matrix needed_columns(Matrix factor, Index n) {
    bool rounding = largest_entry(columns_of(factor, n, factor.columns - n)) <= 1e-9 * largest_entry(factor);
    return rounding ? columns_of(factor, 0, n) : factor;
}

static inline double side_of(const Inequality *q) {
    return dot(q->L.at, q->R.at, q->L.rows * q->L.columns) < 0 ? -1 : 1;
}

static ScalarTerms coupling_of(Scratch *scratch, const Joint *joint, Matrix turn) {
    Index count = 0;
    for (const Inequality *q = joint->inequalities; q < joint->inequalities + joint->count; q++) {
        count += q->U.columns;
    }
    Matrix left = fresh(scratch, count, joint->p), right = fresh(scratch, count, joint->p);
    int64_t *owners = records(scratch, count, sizeof(int64_t));
    double *weights = numbers(scratch, count);
    count = 0;
    for (const Inequality *q = joint->inequalities; q < joint->inequalities + joint->count; q++) {
        Scratch own = *scratch;
        Index columns = q == joint->inequalities || q->L.rows > 1 ? q->U.columns : 0;
        Matrix vectors = T(columns_of(q->U, 0, columns));
        product(rows_of(left, count, columns), 1, vectors, times(&own, q->L, turn), 0);
        product(rows_of(right, count, columns), 1, vectors, times(&own, q->R, turn), 0);
        memcpy(owners + count, q->owners, (size_t)columns * sizeof(int64_t));
        copy(weights + count, q->weights, columns);
        count += columns;
    }
    return scalar_terms(scratch, rows_of(left, 0, count), rows_of(right, 0, count), owners, weights, joint->scalars);
}

/* `turn` is an orthogonal basis whose first n columns are those of X. Every inequality but the first has R = ±L. */
static Complement complement_of(Scratch *scratch, const Joint *joint, Matrix turn, Index n) {
    Index p = joint->p, singles = 0;
    const Inequality *vertex = joint->inequalities;
    Complement H = {.L = times(scratch, vertex->L, turn),
                    .R = times(scratch, vertex->R, turn),
                    .first = fresh(scratch, 2 * p, p),
                    .second = fresh(scratch, 2 * p, p),
                    .grams = records(scratch, joint->count, sizeof(Matrix)),
                    .singles = fresh(scratch, joint->count, p),
                    .single_scalars = zeros(scratch, joint->count, joint->scalars),
                    .own_block = zeros(scratch, joint->scalars, joint->scalars),
                    .coupling = coupling_of(scratch, joint, turn)};
    product(rows_of(H.first, 0, p), 0.5, T(H.L), H.L, 0);
    product(rows_of(H.second, 0, p), 1, T(H.R), H.R, 0);
    product(rows_of(H.first, p, p), sqrt(0.5), T(H.L), H.R, 0);
    set(rows_of(H.second, p, p), 1, rows_of(H.first, p, p));
    for (Index i = 0; i < joint->scalars; i++) {
        *cell(H.own_block, i, i) = scalar_scaling(joint, i) * scalar_scaling(joint, i);
    }
    add_squares(H.own_block, 1, vertex, times(scratch, T(vertex->U), vertex->U));
    H.scalar_block = scaled(scratch, 1, H.own_block);
    for (const Inequality *q = vertex + 1; q < vertex + joint->count; q++) {
        if (q->L.rows > 1) {
            Matrix factor = needed_columns(times(scratch, q->L, turn), n);
            H.grams[H.gram_count++] = times(scratch, T(factor), factor);
            add_squares(H.scalar_block, 1, q, times(scratch, T(q->U), q->U));
            continue;
        }
        product(rows_of(H.singles, singles, 1), 1, q->L, turn, 0);
        for (Index c = 0; c < q->U.columns; c++) {
            if (q->owners[c] >= 0) {
                *cell(H.single_scalars, singles, q->owners[c]) += side_of(q) * q->weights[c] * q->U.at[c] * q->U.at[c];
            }
        }
        singles++;
    }
    H.singles.rows = H.single_scalars.rows = singles;
    return H;
}

static void complement_times(const Complement *H, double *y, double *out, Scratch scratch) {
    Index p = H->first.columns, count = H->singles.rows;
    Matrix Xi = matrix_at(y, p, p), half = matrix_at(out, p, p);
    double *s = y + p * p, *on_scalars = out + p * p, *values = numbers(&scratch, count);
    Matrix moved = times(&scratch, H->first, Xi), along = times(&scratch, H->singles, Xi);
    for (Index k = 0; k < count; k++) {
        values[k] = dot(cell(along, k, 0), cell(H->singles, k, 0), p);
    }
    add_image(values, H->single_scalars, s);
    clear(on_scalars, H->scalar_block.rows);
    add_image(on_scalars, H->scalar_block, s);
    add_image(on_scalars, T(H->single_scalars), values);
    pull_terms(&H->coupling, Xi, on_scalars, scratch);
    copy(out, y, p * p);
    add_terms(&H->coupling, s, 0, half, scratch);
    product(half, 1, T(H->singles), row_scaled(&scratch, values, H->singles), 1);
    product(half, 1, rows_of(moved, 0, p), rows_of(H->second, 0, p), 1);
    product(half, 1, rows_of(moved, p, p), rows_of(H->second, p, p), 1);
    for (const Matrix *gram = H->grams; gram < H->grams + H->gram_count; gram++) {
        Index size = gram->rows;
        add_sandwich(part(half, 0, 0, size, size), 1, *gram, part(Xi, 0, 0, size, size), *gram, scratch);
    }
    symmetrise(out, p);
}

#endif
