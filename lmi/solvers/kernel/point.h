/* The check of a point: F(y) ≻ 0 on the problem's own terms, with a bound on all rounding. */
#ifndef LMI_POINT_H
#define LMI_POINT_H

#include <float.h>

#include "layout.h"

/* The widest floats that the processor has. At an optimum, F(y) is often singular to 13 digits. */
#if LDBL_MANT_DIG == 64
typedef long double Wide;
static const double WIDE_EPSILON = LDBL_EPSILON;
#else
typedef double Wide;
static const double WIDE_EPSILON = DBL_EPSILON;
#endif

/* Within these sizes, all that underflow can take from a sum is far below its rounding. */
static const double LARGEST_DATUM = 1e30, LEAST_DIAGONAL = 1e-200;

/* The problem. `sizes` is `data` in absolute values, and `depth` the most roundings behind a dense coefficient. */
typedef struct {
    Layout layout;
    double *data, *sizes, *cost, depth;
} Posed;

/* F(y) rounded to doubles, the same sums in absolute values, and whether F(y) is surely definite. */
typedef struct {
    double *value, *size;
    bool is_inside;
} Evaluated;

static Wide *wide_zeros(Scratch *scratch, Index count) {
    char *memory = records(scratch, count + 1, sizeof(Wide));
    Wide *found = (Wide *)(memory + (sizeof(Wide) - (uintptr_t)memory % sizeof(Wide)));
    for (Index i = 0; i < count; i++) {
        found[i] = 0;
    }
    return found;
}

/* y += scale·x. Most entries of a problem's factors are 0. */
static inline void add_wide(Wide *y, Wide scale, const double *x, Index count) {
    for (Index i = 0; scale != 0 && i < count; i++) {
        y[i] += scale * x[i];
    }
}

static bool is_within(const double *x, Index count, double largest) {
    for (Index i = 0; i < count; i++) {
        if (!(fabs(x[i]) <= largest)) {
            return false;
        }
    }
    return true;
}

static double *absolute(Scratch *scratch, const double *x, Index count) {
    double *found = numbers(scratch, count);
    for (Index i = 0; i < count; i++) {
        found[i] = fabs(x[i]);
    }
    return found;
}

static bool is_tame(const Posed *posed) {
    bool tame = is_within(posed->sizes, posed->layout.data_size, LARGEST_DATUM);
    for (const Constraint *c = posed->layout.constraints; c < posed->layout.constraints + posed->layout.count; c++) {
        tame &= is_within(c->weights, c->matrix_terms + c->scalar_terms, LARGEST_DATUM);
    }
    return tame;
}

/* Return the most roundings behind an entry of F(y), or of a scaled and rebased factor. */
static double roundings(const Constraint *c) {
    return (double)(2 * c->width + c->order + c->matrix_terms + c->scalar_terms + c->dense_count + 8);
}

/* Return whether a symmetric matrix is definite, however each entry is off by up to its `error`. It is used up.
   As in `surely_definite` of lmi/exact.py, the diagonal pays for the errors, and for those of the factorisation. */
static bool surely_definite(Wide *A, Matrix error, Scratch scratch) {
    Index r = error.rows;
    double *scale = numbers(&scratch, r);
    for (Index i = 0; i < r; i++) {
        if (!(A[i * r + i] > LEAST_DIAGONAL && A[i * r + i] < 1 / LEAST_DIAGONAL)) {
            return false;
        }
        scale[i] = 1 / sqrt((double)A[i * r + i]);
    }
    for (Index i = 0; i < r; i++) {
        Wide *row = A + i * r;
        row[i] -= (Wide)((double)((r + 2) * (r + 2)) * WIDE_EPSILON) * row[i];
        row[i] -= 1.01 * dot(cell(error, i, 0), scale, r) / scale[i];
        for (Index j = 0; j <= i; j++) {
            Wide sum = row[j];
            for (Index k = 0; k < j; k++) {
                sum -= row[k] * A[j * r + k];
            }
            if (j == i && !(sum > 0)) {
                return false;
            }
            row[j] = j == i ? (Wide)sqrtl(sum) : sum / A[j * r + j];
        }
    }
    return true;
}

/* Return one inequality at y, as `apply_terms` would in wide floats. */
static Wide *wide_value(const Posed *posed, const Constraint *c, const double *y, Scratch *kept) {
    Index r = c->order;
    Wide *F = wide_zeros(kept, r * r);
    Scratch scratch = *kept;
    Wide *weighted = wide_zeros(&scratch, c->width * r), *half = wide_zeros(&scratch, r * r);
    Matrix factors = factors_of(c, posed->data), dense = dense_of(c, posed->data);
    for (Index t = 0; t < c->matrix_terms; t++) {
        Scratch own = scratch;
        Term term = c->terms[t];
        Matrix V = unpacked(&own, posed->layout.variables + term.owner, y, 2);
        for (Index b = 0; b < V.columns; b++) {
            for (Index j = 0; j < r; j++) {
                Wide entry = (Wide)c->weights[t] * *cell(factors, term.right + b, j);
                for (Index a = 0; entry != 0 && a < V.rows; a++) {
                    weighted[(term.left + a) * r + j] += entry * *cell(V, a, b);
                }
            }
        }
    }
    for (Index t = c->matrix_terms; t < c->matrix_terms + c->scalar_terms; t++) {
        Term term = c->terms[t];
        add_wide(weighted + term.left * r, (Wide)c->weights[t] * y[term.owner], cell(factors, term.right, 0), r);
    }
    for (Index k = 0; k < c->width * r; k++) {
        add_wide(half + k % r * r, weighted[k], cell(factors, k / r, 0), r);
    }
    for (Index i = 0; i < r * r; i++) {
        F[i] = dense.at[i] + (half[i] + half[i % r * r + i / r]);
    }
    for (Index i = 0; i < c->dense_count; i++) {
        add_wide(F, y[c->dense_owners[i]], cell(dense, 1 + i, 0), r * r);
    }
    return F;
}

static void sum_sizes(const Posed *posed, const double *y, double *size, Scratch scratch) {
    Layout layout = posed->layout;
    layout.constraints = records(&scratch, layout.count, sizeof(Constraint));
    for (Index k = 0; k < layout.count; k++) {
        Constraint c = posed->layout.constraints[k];
        c.weights = absolute(&scratch, c.weights, c.matrix_terms + c.scalar_terms);
        layout.constraints[k] = c;
    }
    const double *y_sizes = absolute(&scratch, y, layout.unknowns);
    apply_terms(&layout, posed->sizes, y_sizes, 1, size, scratch);
}

static Evaluated evaluated(const Posed *posed, const double *y, Scratch *kept) {
    const Layout *layout = &posed->layout;
    Evaluated found = {numbers(kept, layout->total), numbers(kept, layout->total), true};
    sum_sizes(posed, y, found.size, *kept);
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        Scratch scratch = *kept;
        Wide *F = wide_value(posed, c, y, &scratch);
        Matrix error = scaled(&scratch, WIDE_EPSILON * roundings(c), square_at(found.size + c->offset, c->order));
        for (Index i = 0; i < c->dense_count; i++) {
            double share = DBL_EPSILON * posed->depth * fabs(y[c->dense_owners[i]]);
            accumulate(error.at, share, cell(dense_of(c, posed->sizes), 1 + i, 0), c->order * c->order);
        }
        for (Index i = 0; i < c->order * c->order; i++) {
            found.value[c->offset + i] = (double)F[i];
        }
        found.is_inside = found.is_inside && surely_definite(F, error, scratch);
    }
    return found;
}

#endif
