/* The preconditioner T'·(I + W'·W)⁻¹·T. `Stein` in lmi/solvers/joint/stein.py is the reference, and has the theory. */
#ifndef LMI_STEIN_H
#define LMI_STEIN_H

#include "spectral.h"

static const double NEGLIGIBLE_POWER = 0.1;

/* An inner vector has the blocks X, Y and Z, and then the scalars. Each row of W is one of Woodbury's terms. */
typedef struct {
    Index n, m, entries, power_count;
    Matrix b, e, h, powers[MOST_DOUBLINGS];
    double *roots; /* the scaling of each entry of X, Y and Z */
    ScalarTerms scalar_terms;
    Matrix scalar_root, W, core_root;
} Stein;

/* As `inverse_root`, for a matrix that rounding, relative to another's diagonal, may have made indefinite. */
static bool lenient_root(Matrix A, Matrix sizes, Matrix root, Scratch scratch) {
    static const double shares[] = {0, 1e-14, 1e-10};
    Matrix raised = scaled(&scratch, 1, A);
    for (size_t attempt = 0; attempt < sizeof shares / sizeof *shares; attempt++) {
        for (Index i = 0; i < A.rows; i++) {
            *cell(raised, i, i) = *cell(A, i, i) + shares[attempt] * *cell(sizes, i, i);
        }
        if (inverse_root(raised, root, scratch)) {
            return true;
        }
    }
    return false;
}

/* The end of T. `columns` has the adjoint Stein series, as far as the power `first`, over Y. */
static void finish_inwards(const Stein *S, Matrix columns, Index first, Matrix Z, const double *scalars, double *out,
                           Scratch scratch) {
    Index n = S->n, m = S->m, count = S->scalar_root.rows;
    Matrix summed = rows_of(columns, 0, n), Y = rows_of(columns, n, m);
    Matrix crossed = matrix_at(out + n * n, m, n), corner = matrix_at(out + n * n + m * n, m, m);
    for (const Matrix *C = S->powers + first; C < S->powers + S->power_count; C++) {
        add_sandwich(summed, 1, T(*C), summed, *C, scratch);
    }
    copy(out, columns.at, (n + m) * n);
    product(crossed, -1, T(S->b), summed, 1);
    Matrix both = scaled(&scratch, 1, Y);
    add(both, 1, crossed);
    set(corner, 1, Z);
    product(corner, -1, both, S->b, 1);
    symmetrise(corner.at, m);
    for (Index i = 0; i < S->entries; i++) {
        out[i] *= S->roots[i];
    }
    double *pulled = numbers(&scratch, count);
    copy(pulled, scalars, count);
    pull_terms(&S->scalar_terms, columns, pulled, scratch);
    clear(out + S->entries, count);
    add_image(out + S->entries, S->scalar_root, pulled);
}

/* T: an adjoint Stein solve, and a scaling. */
static void inwards(const Stein *S, double *y, double *out, Scratch scratch) {
    Index n = S->n, m = S->m, p = n + m;
    Matrix M = matrix_at(y, p, p), columns = scaled(&scratch, 1, columns_of(M, 0, n));
    add_sandwich(rows_of(columns, 0, n), 2, T(S->e), rows_of(columns, n, m), S->h, scratch);
    symmetrise(columns.at, n);
    finish_inwards(S, columns, 0, part(M, n, n, m, m), y + p * p, out, scratch);
}

/* T of a row's square. Its series has rank 3 a term, so the first doublings work on factors. */
static void square_inwards(const Stein *S, Matrix row, const double *scalars, double *out, Scratch scratch) {
    Index n = S->n, m = S->m, rank = 3, used = 0;
    Matrix x = columns_of(row, 0, n), u = columns_of(row, n, m), factors = fresh(&scratch, n + 3, n);
    set(rows_of(factors, 0, 1), 1, x);
    product(rows_of(factors, 1, 1), 1, u, S->e, 0);
    product(rows_of(factors, 2, 1), 1, x, S->h, 0);
    for (; used < S->power_count && 2 * rank <= n; rank *= 2) {
        product(rows_of(factors, rank, rank), 1, rows_of(factors, 0, rank), S->powers[used++], 0);
    }
    Matrix swapped = fresh(&scratch, rank, n), columns = fresh(&scratch, n + m, n);
    for (Index k = 0; k < rank; k++) {
        copy(cell(swapped, k, 0), cell(factors, k - k % 3 + (3 - k % 3) % 3, 0), n);
    }
    product(rows_of(columns, 0, n), 1, T(rows_of(factors, 0, rank)), swapped, 0);
    product(rows_of(columns, n, m), 1, T(u), x, 0);
    Matrix Z = times(&scratch, T(u), u);
    finish_inwards(S, columns, used, Z, scalars, out, scratch);
}

/* T', with a Stein solve. It uses up the inner vector. */
static void outwards(const Stein *S, double *inner, double *out, Scratch scratch) {
    Index n = S->n, m = S->m, p = n + m;
    for (Index i = 0; i < S->entries; i++) {
        inner[i] *= S->roots[i];
    }
    clear(out + p * p, S->scalar_root.rows);
    add_image(out + p * p, T(S->scalar_root), inner + S->entries);
    Matrix X = matrix_at(inner, n, n), Y = matrix_at(inner + n * n, m, n), Z = matrix_at(inner + p * n, m, m);
    Matrix shares = zeros(&scratch, p, n), moved = scaled(&scratch, 1, Y), whole = matrix_at(out, p, p);
    add_terms(&S->scalar_terms, out + p * p, 0, shares, scratch);
    product(moved, -1, Z, T(S->b), 1);
    add(X, 1, rows_of(shares, 0, n));
    product(X, -1, S->b, moved, 1);
    for (const Matrix *C = S->powers; C < S->powers + S->power_count; C++) {
        add_sandwich(X, 1, *C, X, T(*C), scratch);
    }
    symmetrise(X.at, n);
    symmetrise(Z.at, m);
    add(moved, 0.5, rows_of(shares, n, m));
    add(moved, -0.5, Y);
    add_sandwich(moved, 1, S->e, X, T(S->h), scratch);
    set(part(whole, 0, 0, n, n), 1, X);
    set(part(whole, n, 0, m, n), 1, moved);
    set(part(whole, 0, n, n, m), 1, T(moved));
    set(part(whole, n, n, m, m), 1, Z);
}

static void precondition(const Stein *S, double *residual, double *out, Scratch scratch) {
    Index count = S->W.rows;
    double *inner = numbers(&scratch, S->W.columns);
    Matrix along = zeros(&scratch, 3, count);
    inwards(S, residual, inner, scratch);
    add_image(cell(along, 0, 0), S->W, inner);
    add_image(cell(along, 1, 0), S->core_root, cell(along, 0, 0));
    add_image(cell(along, 2, 0), T(S->core_root), cell(along, 1, 0));
    add_image(inner, T(S->W), scaled(&scratch, -1, rows_of(along, 2, 1)).at);
    outwards(S, inner, out, scratch);
}

/* Keep f, f², f⁴ and so on, as far as they matter in the metric of Ψ. */
static void find_powers(Stein *S, Matrix f, const double *psi, Scratch *kept) {
    S->powers[0] = f;
    for (S->power_count = 1; S->power_count < MOST_DOUBLINGS; S->power_count++) {
        Matrix last = S->powers[S->power_count - 1], square = times(kept, last, last);
        bool matters = false;
        for (Index k = 0; k < S->n * S->n && !matters; k++) {
            matters = square.at[k] * square.at[k] * psi[k / S->n] > NEGLIGIBLE_POWER * NEGLIGIBLE_POWER * psi[k % S->n];
        }
        if (!matters) {
            return;
        }
        S->powers[S->power_count] = square;
    }
}

static void find_roots(Stein *S, const double *diagonal) {
    Index n = S->n, p = n + S->m;
    double *root = S->roots;
    for (Index i = 0; i < p; i++) {
        for (Index j = 0; j < n; j++) {
            double own = i < n ? diagonal[i] : diagonal[i] - INPUT_WEIGHT;
            *root++ = sqrt(i < n ? 1 / (2 + own * diagonal[j]) : 2 / (1 + own * diagonal[j]));
        }
    }
    for (Index i = n; i < p; i++) {
        for (Index j = n; j < p; j++) {
            *root++ = sqrt(1 / (1 + (diagonal[i] - INPUT_WEIGHT) * (diagonal[j] - INPUT_WEIGHT)));
        }
    }
}

/* Return whether a limit's term is larger than the rest of the complement along it. */
static bool is_large(const Stein *S, const double *row, double *scalars, const double *psi, Scratch scratch) {
    Index n = S->n, m = S->m;
    double on_x = 0, reach = 0, *turned = zeros(&scratch, 1, S->scalar_root.rows).at;
    for (Index j = 0; j < n; j++) {
        on_x += row[j] * row[j] / psi[j];
    }
    for (Index i = 0; i < m; i++) {
        for (Index j = 0; j < n + m; j++) {
            Index place = j < n ? (n + i) * n + j : (n + m) * n + i * m + j - n;
            double entry = row[n + i] * row[j] * S->roots[place];
            reach += entry * entry;
        }
    }
    add_image(turned, S->scalar_root, scalars);
    return reach + on_x * on_x + dot(turned, turned, S->scalar_root.rows) > 1;
}

static bool find_woodbury_terms(Stein *S, const Complement *H, const Factor *factor, Scratch *kept) {
    Index scalars = S->scalar_root.rows, count = 0;
    S->W = fresh(kept, H->singles.rows + factor->peaks.rows, S->entries + scalars);
    double *none = zeros(kept, 1, scalars).at;
    for (Index k = 0; k < H->singles.rows; k++) {
        if (is_large(S, cell(H->singles, k, 0), cell(H->single_scalars, k, 0), factor->diagonal, *kept)) {
            square_inwards(S, rows_of(H->singles, k, 1), cell(H->single_scalars, k, 0), cell(S->W, count++, 0), *kept);
        }
    }
    for (Index k = 0; k < factor->peaks.rows; k++) {
        square_inwards(S, rows_of(factor->peaks, k, 1), none, cell(S->W, count++, 0), *kept);
    }
    S->W.rows = count;
    S->core_root = fresh(kept, count, count);
    Matrix core = zeros(kept, count, count);
    lower_gram(S->W, core);
    add_to_diagonal(core.at, count, 1);
    return lenient_root(core, core, S->core_root, *kept);
}

static bool find_stein(Stein *S, const Joint *joint, const Complement *H, const Factor *factor, Scratch *kept) {
    Index n = factor->b.rows, p = joint->p, m = p - n, entries = p * n + m * m;
    const Inequality *vertex = joint->inequalities;
    *S = (Stein){.n = n, .m = m, .entries = entries, .b = factor->b, .roots = numbers(kept, entries)};
    Matrix E = scaled(kept, 0.5, columns_of(H->R, 0, n)), F = scaled(kept, 0.5, H->R);
    add(E, 0.5, columns_of(H->L, 0, n));
    add(F, -0.5, H->L);
    product(columns_of(F, n, m), -1, columns_of(F, 0, n), S->b, 1);
    double *inverse = numbers(kept, p);
    for (Index i = 0; i < p; i++) {
        inverse[i] = 1 / factor->diagonal[i];
    }
    Matrix C = row_scaled(kept, inverse, times(kept, T(F), E)), f = scaled(kept, 1, rows_of(C, 0, n));
    S->e = rows_of(C, n, m);
    S->h = rows_of(C, 0, n);
    product(f, -1, S->b, S->e, 1);
    product(S->h, -0.5, S->b, S->e, 1);
    find_powers(S, f, factor->diagonal, kept);
    find_roots(S, factor->diagonal);

    Matrix pulled = times(kept, T(F), vertex->U), columns = row_scaled(kept, inverse, pulled);
    Matrix left = scaled(kept, 2, columns), block = scaled(kept, 1, H->own_block);
    set(rows_of(left, 0, n), 1, rows_of(columns, 0, n));
    product(rows_of(left, 0, n), -2, S->b, rows_of(columns, n, m), 1);
    S->scalar_terms =
        scalar_terms(kept, T(left), T(rows_of(columns, 0, n)), vertex->owners, vertex->weights, joint->scalars);
    add_squares(block, -1, vertex, times(kept, T(pulled), columns));
    S->scalar_root = fresh(kept, joint->scalars, joint->scalars);
    return lenient_root(block, H->own_block, S->scalar_root, *kept) && find_woodbury_terms(S, H, factor, kept);
}

#endif
