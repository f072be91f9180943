/* The terms of the scalars. An owner of -1 stands for a constant. */
#ifndef LMI_TERMS_H
#define LMI_TERMS_H

#include <stdint.h>

#include "matrix.h"

/* A scalar with more columns than this is cheaper as one matrix than column by column. */
enum { MANY_COLUMNS = 4 };

/* The map s ↦ Σ s[owner]·left·right' over pairs of vectors, one in each row. `left` includes the weight.
   A scalar with many pairs has their sum instead, as one row of `sums`. */
typedef struct {
    Matrix left, right, sums;
    Index *owners, *sum_owners;
} ScalarTerms;

static ScalarTerms scalar_terms(Scratch *scratch, Matrix left, Matrix right, const int64_t *owners,
                                const double *weights, Index scalars) {
    Index *counts = records(scratch, scalars + 1, sizeof(Index)), many = 0, few = 0;
    memset(counts, 0, (size_t)(scalars + 1) * sizeof(Index));
    for (Index c = 0; c < left.rows; c++) {
        if (++counts[owners[c] + 1] == MANY_COLUMNS + 1) {
            many++;
        }
    }
    ScalarTerms terms = {fresh(scratch, left.rows, left.columns), fresh(scratch, right.rows, right.columns),
                         fresh(scratch, many, left.columns * right.columns), records(scratch, left.rows, sizeof(Index)),
                         records(scratch, many, sizeof(Index))};
    for (Index owner = -1, sum = 0; owner < scalars; owner++) {
        Index first = few;
        for (Index c = 0; c < left.rows; c++) {
            if (owners[c] == owner) {
                set(rows_of(terms.left, few, 1), weights[c], rows_of(left, c, 1));
                set(rows_of(terms.right, few, 1), 1, rows_of(right, c, 1));
                terms.owners[few++] = owner;
            }
        }
        if (counts[owner + 1] > MANY_COLUMNS) {
            Matrix total = matrix_at(cell(terms.sums, sum, 0), left.columns, right.columns);
            product(total, 1, T(rows_of(terms.left, first, few - first)), rows_of(terms.right, first, few - first), 0);
            terms.sum_owners[sum++] = owner;
            few = first;
        }
    }
    terms.left.rows = terms.right.rows = few;
    return terms;
}

static void add_terms(const ScalarTerms *terms, const double *s, double constant, Matrix out, Scratch scratch) {
    double *factors = numbers(&scratch, terms->left.rows);
    for (Index c = 0; c < terms->left.rows; c++) {
        factors[c] = terms->owners[c] < 0 ? constant : s[terms->owners[c]];
    }
    product(out, 1, T(terms->left), row_scaled(&scratch, factors, terms->right), 1);
    for (Index k = 0; k < terms->sums.rows; k++) {
        double factor = terms->sum_owners[k] < 0 ? constant : s[terms->sum_owners[k]];
        accumulate(out.at, factor, cell(terms->sums, k, 0), terms->sums.columns);
    }
}

static void pull_terms(const ScalarTerms *terms, Matrix M, double *on_scalars, Scratch scratch) {
    Matrix pulled = times(&scratch, terms->left, M);
    for (Index c = 0; c < pulled.rows; c++) {
        if (terms->owners[c] >= 0) {
            on_scalars[terms->owners[c]] += dot(cell(pulled, c, 0), cell(terms->right, c, 0), pulled.columns);
        }
    }
    for (Index k = 0; k < terms->sums.rows; k++) {
        if (terms->sum_owners[k] >= 0) {
            on_scalars[terms->sum_owners[k]] += dot(M.at, cell(terms->sums, k, 0), terms->sums.columns);
        }
    }
}

#endif
