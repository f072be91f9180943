/* The check of a dual point, on the problem's own terms, in floats with bounds on their rounding.

   The dual matrices are Z = G·N·G', and miss their equations by r. Let J map W to the gradient of trace(G·W·G'·F(y)),
   in any bases of the variables. J·J' is a Schur complement. If J·W = r for some W of norm s, and N ⪰ s·I, then
   G·(N + W)·G' is a dual point that misses nothing. With S = G'·F(y)·G at any y, its objective is at least
   cost·y - trace(N·S) - s·‖S‖. Any G, N and bases will do as evidence. A G from well before the optimum keeps J·J' far
   enough from singular for floats to show all this. */
#ifndef LMI_BOUND_H
#define LMI_BOUND_H

#include "point.h"
#include "schur.h"

/* Within these sizes, all that underflow can take from a sum is far below its rounding, or below `UNDERFLOW`. */
static const double LARGEST_SCALING = 1e65, LEAST_LENGTH = 1e-70, UNDERFLOW = 1e-120;

typedef struct {
    double *G, *N, *bases;
} Evidence;

static inline double length_of(const double *x, Index count) { return sqrt(dot(x, x, count)); }

static double *row_lengths(Scratch *scratch, Matrix A) {
    double *lengths = numbers(scratch, A.rows);
    for (Index i = 0; i < A.rows; i++) {
        lengths[i] = length_of(cell(A, i, 0), A.columns) + UNDERFLOW;
    }
    return lengths;
}

/* Return at least the Frobenius norm of |G|'·size·|G|, given the lengths of G's rows. */
static double scaled_size(const double *size, const double *lengths, Index r) {
    double sum = 0;
    for (Index i = 0; i < r; i++) {
        sum += lengths[i] * dot(size + i * r, lengths, r);
    }
    return sum;
}

/* Add Σ 2·|weight|·first[l]·second[r] over the pairs of factors l and r that each unknown multiplies. */
static void add_products(const Layout *layout, const Constraint *c, double *first, double *second, double *out,
                         Scratch scratch) {
    for (Index t = 0; t < c->matrix_terms + c->scalar_terms; t++) {
        Term term = c->terms[t];
        double weight = 2 * fabs(c->weights[t]);
        if (t >= c->matrix_terms) {
            out[term.owner] += weight * first[term.left] * second[term.right];
            continue;
        }
        Scratch own = scratch;
        const Variable *v = layout->variables + term.owner;
        Matrix full = fresh(&own, v->rows, v->columns);
        product(full, weight, matrix_at(first + term.left, v->rows, 1), matrix_at(second + term.right, 1, v->columns),
                0);
        add_gradient(v, full, out);
    }
}

/* J as computed. Each unknown's row is a sum of terms whose lengths add up to `size`, and is off by at most `doubt`.
   An entry of J·N has at most that row's `roundings` behind it, and one of J·J' the geometric mean of two rows'. */
typedef struct {
    double *data, *size, *doubt, *roundings;
    bool tame;
} Jacobian;

/* out = bases·factors·G, in wide floats, since a thin G makes these products cancel. */
static void scale_factors(const Posed *posed, const Constraint *c, Evidence evidence, Matrix out, Scratch scratch) {
    Index r = c->order;
    Matrix factors = factors_of(c, posed->data);
    Wide *rows = wide_zeros(&scratch, c->width * r);
    for (Index k = 0; k < c->width * r; k++) {
        add_wide(rows + k / r * r, factors.at[k], evidence.G + c->offset + k % r * r, r);
    }
    for (Index k = 0; k < c->width * r; k++) {
        out.at[k] = (double)rows[k];
    }
    Side *sides = NULL;
    for (Index k = list_sides(&posed->layout, c, &sides, &scratch) - 1; k >= 0; k--) {
        Matrix basis = square_at(evidence.bases + sides[k].basis, sides[k].count);
        for (Index i = 0; i < basis.rows * r; i++) {
            const double *mixture = cell(basis, i / r, 0);
            const Wide *column = rows + sides[k].first * r + i % r;
            Wide sum = 0;
            for (Index b = 0; b < basis.columns; b++) {
                sum += mixture[b] * column[b * r];
            }
            out.at[sides[k].first * r + i] = (double)sum;
        }
    }
}

static void count_roundings(const Layout *layout, double *counts) {
    double most = 0, pairs = 0;
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        most = fmax(most, (double)(2 * c->order));
        pairs += (double)(8 * c->matrix_terms * c->matrix_terms);
        for (Index t = c->matrix_terms, run = 0; t < c->matrix_terms + c->scalar_terms; t++) {
            run = run && c->terms[t].owner == c->terms[t - 1].owner ? run + 1 : 1;
            counts[c->terms[t].owner] += (double)(4 * run);
        }
        for (Index i = 0; i < c->dense_count; i++) {
            counts[c->dense_owners[i]] += (double)(c->order * c->order + 1);
        }
    }
    for (Index i = 0; i < layout->unknowns; i++) {
        counts[i] += most + pairs + 16;
    }
}

static Jacobian jacobian(const Posed *posed, Evidence evidence, Scratch *kept) {
    const Layout *layout = &posed->layout;
    Matrix rows = zeros(kept, 3, layout->unknowns);
    Jacobian J = {numbers(kept, layout->data_size), cell(rows, 0, 0), cell(rows, 1, 0), cell(rows, 2, 0), true};
    Scratch scratch = *kept;
    copy(J.data, posed->data, layout->data_size);
    count_roundings(layout, J.roundings);
    double *basis_sizes = absolute(&scratch, evidence.bases, layout->bases_size);
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        Scratch own = scratch;
        Matrix G = square_at(evidence.G + c->offset, c->order);
        scale_factors(posed, c, evidence, factors_of(c, J.data), own);
        congruences(rows_of(dense_of(c, J.data), 1, c->dense_count), G, own);
        double *of_G = row_lengths(&own, G), *lengths = row_lengths(&own, factors_of(c, J.data));
        double *longest = numbers(&own, c->width);
        Matrix errors = times(&own, factors_of(c, posed->sizes), matrix_at(of_G, c->order, 1));
        rebase_factors(layout, c, errors, basis_sizes, own);
        for (Index i = 0; i < c->width; i++) {
            errors.at[i] = WIDE_EPSILON * roundings(c) * errors.at[i] + DBL_EPSILON * lengths[i] + UNDERFLOW;
            longest[i] = lengths[i] + errors.at[i];
        }
        J.tame &= is_within(longest, c->width, LARGEST_SCALING);
        add_products(layout, c, lengths, lengths, J.size, own);
        add_products(layout, c, errors.at, longest, J.doubt, own);
        add_products(layout, c, longest, errors.at, J.doubt, own);
        double rounding = DBL_EPSILON * (posed->depth + (double)c->order + 2);
        for (Index i = 0; i < c->dense_count; i++) {
            const double *size = cell(dense_of(c, posed->sizes), 1 + i, 0);
            J.size[c->dense_owners[i]] += length_of(cell(dense_of(c, J.data), 1 + i, 0), c->order * c->order);
            J.doubt[c->dense_owners[i]] += rounding * scaled_size(size, of_G, c->order) + UNDERFLOW;
        }
    }
    return J;
}

/* Return at least the norm of the least W with J·W = residual, where each entry of that may be off by its `error`.
   A norm below `wanted` will do. Scaled to a unit diagonal, J·J' ⪰ U'·U + σ²·I for the computed factor U. */
static double least_change(const Layout *layout, Jacobian J, double *residual, const double *error, double wanted,
                           Matrix H, Scratch scratch) {
    Index m = layout->unknowns;
    double *scale = numbers(&scratch, m), sizes = 0, doubts = 0, errors = 0;
    assemble_complement(layout, J.data, H, scratch);
    for (Index i = 0; i < m; i++) {
        if (!(*cell(H, i, i) > LEAST_LENGTH * LEAST_LENGTH)) {
            return INFINITY;
        }
        scale[i] = 1 / sqrt(*cell(H, i, i));
        residual[i] *= scale[i];
        sizes += J.roundings[i] * pow(J.size[i] * scale[i], 2);
        doubts += pow(J.doubt[i] * scale[i], 2);
        errors += pow(error[i] * scale[i], 2);
    }
    double rounding = DBL_EPSILON * (sizes + (double)((m + 4) * m));
    double blur = sqrt(doubts), sigma = fmax(fmax(sqrt(rounding), 4 * blur), 1.5 * sqrt(errors) / wanted);
    for (Index i = 0; i < m; i++) {
        for (Index j = 0; j <= i; j++) {
            *cell(H, i, j) *= scale[i] * scale[j];
        }
        *cell(H, i, i) -= rounding + sigma * sigma;
    }
    if (!(sigma < 1 && cholesky(H.at, m))) {
        return INFINITY;
    }
    for (Index i = 0; i < m; i++) {
        residual[i] = (residual[i] - dot(cell(H, i, 0), residual, i)) / *cell(H, i, i);
    }
    double computed = length_of(residual, m);
    double missed = (blur + DBL_EPSILON * (double)(m + 4) * sqrt((double)m)) * computed + sqrt(errors);
    return 1.01 * (computed + missed / (sigma - blur));
}

/* Return about the least eigenvalue of a set, by powers of the inverses, or 0 if a matrix is not definite. */
static double least_eigenvalue(const Layout *layout, double *matrices, Scratch scratch) {
    double least = INFINITY;
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        Scratch own = scratch;
        Matrix root = fresh(&own, c->order, c->order);
        if (!inverse_root(square_at(matrices + c->offset, c->order), root, own)) {
            return 0;
        }
        Matrix inverse = times(&own, root, T(root)), square = times(&own, inverse, inverse);
        least = fmin(least, 1 / sqrt(length_of(square.at, c->order * c->order)));
    }
    return least;
}

static bool exceeds(const Layout *layout, double *matrices, double least, Scratch scratch) {
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        Scratch own = scratch;
        Index r = c->order;
        Wide *lowered = wide_zeros(&own, r * r);
        add_wide(lowered, 1, matrices + c->offset, r * r);
        for (Index i = 0; i < r; i++) {
            lowered[i * r + i] -= least;
        }
        if (!surely_definite(lowered, zeros(&own, r, r), own)) {
            return false;
        }
    }
    return true;
}

/* No feasible point has a cost below cost·y - gap. `terms` is the size of what cancels in the gap. */
typedef struct {
    double gap, terms;
} Gap;

static Gap proved_gap(const Posed *posed, Evaluated F, Evidence evidence, Matrix H, Scratch scratch) {
    const Layout *layout = &posed->layout;
    const Gap none = {INFINITY, INFINITY};
    Index m = layout->unknowns;
    if (!(is_within(evidence.G, layout->total, LARGEST_SCALING) &&
          is_within(evidence.N, layout->total, LARGEST_DATUM) &&
          is_within(evidence.bases, layout->bases_size, LARGEST_SCALING))) {
        return none;
    }
    Jacobian J = jacobian(posed, evidence, &scratch);
    double *residual = scaled(&scratch, 1, matrix_at(posed->cost, 1, m)).at, *paid = numbers(&scratch, m);
    double *error = absolute(&scratch, posed->cost, m),
           *basis_sizes = absolute(&scratch, evidence.bases, layout->bases_size);
    rebase_gradient(layout, residual, evidence.bases, scratch);
    rebase_gradient(layout, error, basis_sizes, scratch);
    adjoint_of_terms(layout, J.data, evidence.N, paid, scratch);
    accumulate(residual, -1, paid, m);

    double largest_dual = 0, cost_roundings = 4;
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        largest_dual = fmax(largest_dual, length_of(evidence.N + c->offset, c->order * c->order));
    }
    for (const Variable *v = layout->variables; v < layout->variables + layout->variable_count; v++) {
        cost_roundings = fmax(cost_roundings, (double)(v->rows + v->columns + 4));
    }
    for (Index i = 0; i < m; i++) {
        double of_row = J.doubt[i] + DBL_EPSILON * J.roundings[i] * J.size[i];
        error[i] = DBL_EPSILON * cost_roundings * error[i] + of_row * largest_dual + UNDERFLOW;
    }
    double room = least_eigenvalue(layout, evidence.N, scratch);
    double change = J.tame ? least_change(layout, J, residual, error, room, H, scratch) : INFINITY;
    if (!(change < LARGEST_DATUM && exceeds(layout, evidence.N, change, scratch))) {
        return none;
    }

    Gap found = {UNDERFLOW, 0};
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        Scratch own = scratch;
        Index count = c->order * c->order;
        Matrix G = square_at(evidence.G + c->offset, c->order);
        Matrix S = scaled(&own, 1, matrix_at(F.value + c->offset, 1, count));
        congruences(S, G, own);
        double dual = length_of(evidence.N + c->offset, count), slack = length_of(S.at, count);
        double terms = (dual + change) * scaled_size(F.size + c->offset, row_lengths(&own, G), c->order);
        double summing = DBL_EPSILON * (double)(count + layout->count + 8) * (dual + change) * slack;
        double rounding = WIDE_EPSILON * roundings(c) + DBL_EPSILON * (posed->depth + (double)c->order + 4);
        found.gap += dot(evidence.N + c->offset, S.at, count) + change * slack + summing + rounding * terms;
        found.terms += terms;
    }
    return found;
}

#endif
