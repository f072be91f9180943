/* Inequalities as their terms L·V·R'. lmi/solvers/layout.py makes these tables, and says what they mean.

   A "set" has one square matrix for each inequality, end to end. */
#ifndef LMI_LAYOUT_H
#define LMI_LAYOUT_H

#include <stdint.h>

#include "matrix.h"

/* A matrix variable. Its two bases are at these places in the array of all bases. A symmetric one has one basis. */
typedef struct {
    Index rows, columns, first, size, left_basis, right_basis;
    bool symmetric;
} Variable;

/* weight·(L·V·R' + R·V'·L'), where L' and R' start at these rows of the factors. V is a variable, or one unknown. */
typedef struct {
    int64_t owner, left, right;
} Term;

typedef struct {
    Index order, width, matrix_terms, scalar_terms, dense_count;
    Index offset, start; /* its place in a set, and in the data */
    const Term *terms;   /* those of the matrix variables come first */
    const double *weights;
    const int64_t *dense_owners;
} Constraint;

typedef struct {
    Constraint *constraints;
    Variable *variables;
    Index count, variable_count, unknowns;
    Index degree, total, data_size, bases_size; /* the numbers on all diagonals, in a set, in the data and the bases */
} Layout;

static inline Matrix factors_of(const Constraint *c, double *data) {
    return matrix_at(data + c->start, c->width, c->order);
}

/* The constant, and then each dense coefficient, as one row each. */
static inline Matrix dense_of(const Constraint *c, double *data) {
    return matrix_at(data + c->start + c->width * c->order, 1 + c->dense_count, c->order * c->order);
}

static inline Matrix square_at(double *at, Index order) { return matrix_at(at, order, order); }

static inline Index entry_of(const Variable *v, Index a, Index b) {
    return v->first + (v->symmetric ? a * (a + 1) / 2 : a * v->columns) + b;
}

/* Return how many entries of a row are unknowns of their own. */
static inline Index row_length(const Variable *v, Index a) { return v->symmetric ? a + 1 : v->columns; }

/* A symmetric variable is T + T', with its unknowns in the triangle T. So its diagonal is twice theirs. */
static Matrix unpacked(Scratch *scratch, const Variable *v, const double *y, double on_diagonal) {
    Matrix V = fresh(scratch, v->rows, v->columns);
    for (Index a = 0; a < v->rows; a++) {
        copy(cell(V, a, 0), y + entry_of(v, a, 0), row_length(v, a));
        for (Index b = 0; v->symmetric && b <= a; b++) {
            *cell(V, b, a) = *cell(V, a, b) * (a == b ? on_diagonal : 1);
        }
    }
    return V;
}

/* Add the gradient of trace(M'·V) in the variable's unknowns. */
static void add_gradient(const Variable *v, Matrix M, double *gradient) {
    for (Index a = 0; a < v->rows; a++) {
        double *row = gradient + entry_of(v, a, 0);
        for (Index b = 0; b < row_length(v, a); b++) {
            row[b] += *cell(M, a, b) + (v->symmetric ? *cell(M, b, a) : 0);
        }
    }
}

/* out = F(y), with its constant multiplied by `constant`. */
static void apply_terms(const Layout *layout, double *data, const double *y, double constant, double *out,
                        Scratch scratch) {
    Matrix *values = records(&scratch, layout->variable_count, sizeof(Matrix));
    for (Index j = 0; j < layout->variable_count; j++) {
        values[j] = unpacked(&scratch, layout->variables + j, y, 2);
    }
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        Scratch own = scratch;
        Matrix factors = factors_of(c, data), dense = dense_of(c, data), F = square_at(out + c->offset, c->order);
        set(F, constant, square_at(dense.at, c->order));
        for (Index i = 0; i < c->dense_count; i++) {
            accumulate(F.at, y[c->dense_owners[i]], cell(dense, 1 + i, 0), dense.columns);
        }
        if (c->width == 0) {
            continue;
        }
        Matrix weighted = zeros(&own, c->width, c->order);
        for (Index t = 0; t < c->matrix_terms; t++) {
            Term term = c->terms[t];
            Matrix V = values[term.owner];
            product(rows_of(weighted, term.left, V.rows), c->weights[t], V, rows_of(factors, term.right, V.columns), 1);
        }
        for (Index t = c->matrix_terms; t < c->matrix_terms + c->scalar_terms; t++) {
            Term term = c->terms[t];
            accumulate(cell(weighted, term.left, 0), c->weights[t] * y[term.owner], cell(factors, term.right, 0),
                       c->order);
        }
        Matrix half = times(&own, T(factors), weighted);
        for (Index i = 0; i < c->order; i++) {
            for (Index j = 0; j < c->order; j++) {
                F.at[i * c->order + j] += half.at[i * c->order + j] + half.at[j * c->order + i];
            }
        }
    }
}

/* Add the gradient of trace(M·F(y)) in the unknowns that enter one inequality through its factors. */
static void add_factored_gradient(const Layout *layout, const Constraint *c, double *data, Matrix M, double *gradient,
                                  Scratch scratch) {
    if (c->width == 0) {
        return;
    }
    Matrix factors = factors_of(c, data), pulled = times(&scratch, factors, M);
    for (Index t = 0; t < c->matrix_terms; t++) {
        Scratch own = scratch;
        Term term = c->terms[t];
        const Variable *v = layout->variables + term.owner;
        Matrix full = fresh(&own, v->rows, v->columns), right = rows_of(factors, term.right, v->columns);
        product(full, 2 * c->weights[t], rows_of(pulled, term.left, v->rows), T(right), 0);
        add_gradient(v, full, gradient);
    }
    for (Index t = c->matrix_terms; t < c->matrix_terms + c->scalar_terms; t++) {
        Term term = c->terms[t];
        gradient[term.owner] +=
            2 * c->weights[t] * dot(cell(pulled, term.left, 0), cell(factors, term.right, 0), c->order);
    }
}

/* out = the gradient of Σ trace(matrix·F(y)), for a set of symmetric matrices. */
static void adjoint_of_terms(const Layout *layout, double *data, double *matrices, double *out, Scratch scratch) {
    clear(out, layout->unknowns);
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        Matrix dense = dense_of(c, data), M = square_at(matrices + c->offset, c->order);
        for (Index i = 0; i < c->dense_count; i++) {
            out[c->dense_owners[i]] += dot(cell(dense, 1 + i, 0), M.at, dense.columns);
        }
        add_factored_gradient(layout, c, data, M, out, scratch);
    }
}

/* Replace each of these symmetric matrices F, one in each row, by G'·F·G. */
static void congruences(Matrix matrices, Matrix G, Scratch scratch) {
    Index r = G.rows;
    Matrix stacked = matrix_at(matrices.at, matrices.rows * r, r), halfway = times(&scratch, stacked, G);
    for (Index k = 0; k < matrices.rows; k++) {
        product(rows_of(stacked, k * r, r), 1, T(G), rows_of(halfway, k * r, r), 0);
        symmetrise(cell(matrices, k, 0), r);
    }
}

/* Replace each inequality F by G'·F·G, for a set of G. */
static void rescale_terms(const Layout *layout, double *data, double *scalings, Scratch scratch) {
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        Scratch own = scratch;
        Matrix G = square_at(scalings + c->offset, c->order), factors = factors_of(c, data);
        copy(factors.at, times(&own, factors, G).at, c->width * c->order);
        congruences(dense_of(c, data), G, scratch);
    }
}

/* rows = B·rows, for the basis B at a place. */
static void turn_rows(Matrix rows, double *basis, Scratch scratch) {
    set(rows, 1, times(&scratch, square_at(basis, rows.rows), rows));
}

/* Rows of an inequality's factors, and the place of the basis that belongs to them. */
typedef struct {
    Index first, count, basis;
} Side;

/* Return how many distinct factors the matrix variables have. Terms may share one, and each first appears in its turn.
 */
static Index list_sides(const Layout *layout, const Constraint *c, Side **sides, Scratch *kept) {
    Index count = 0, next = 0;
    *sides = records(kept, 2 * c->matrix_terms, sizeof(Side));
    for (const Term *term = c->terms; term < c->terms + c->matrix_terms; term++) {
        const Variable *v = layout->variables + term->owner;
        if (term->left == next) {
            (*sides)[count++] = (Side){next, v->rows, v->left_basis};
            next += v->rows;
        }
        if (term->right == next) {
            (*sides)[count++] = (Side){next, v->columns, v->right_basis};
            next += v->columns;
        }
    }
    return count;
}

/* Write each variable as V = B₁'·Ṽ·B₂, in one inequality's factors or in any matrix with as many rows. */
static void rebase_factors(const Layout *layout, const Constraint *c, Matrix factors, double *bases, Scratch scratch) {
    Side *sides = NULL;
    for (Index k = list_sides(layout, c, &sides, &scratch) - 1; k >= 0; k--) {
        turn_rows(rows_of(factors, sides[k].first, sides[k].count), bases + sides[k].basis, scratch);
    }
}

static void rebase_terms(const Layout *layout, double *data, double *bases, Scratch scratch) {
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
        rebase_factors(layout, c, factors_of(c, data), bases, scratch);
    }
}

/* Replace a gradient in the variables V by that in Ṽ. */
static void rebase_gradient(const Layout *layout, double *gradient, double *bases, Scratch scratch) {
    for (const Variable *v = layout->variables; v < layout->variables + layout->variable_count; v++) {
        Scratch own = scratch;
        Matrix left = square_at(bases + v->left_basis, v->rows), right = square_at(bases + v->right_basis, v->columns);
        Matrix turned = times(&own, times(&own, left, unpacked(&own, v, gradient, 1)), T(right));
        for (Index a = 0; a < v->rows; a++) {
            copy(gradient + entry_of(v, a, 0), cell(turned, a, 0), row_length(v, a));
        }
    }
}

/* Replace the unknowns of each Ṽ by those of V. */
static void restore_point(const Layout *layout, double *y, double *bases, Scratch scratch) {
    for (const Variable *v = layout->variables; v < layout->variables + layout->variable_count; v++) {
        Scratch own = scratch;
        Matrix left = square_at(bases + v->left_basis, v->rows), right = square_at(bases + v->right_basis, v->columns);
        Matrix V = times(&own, times(&own, T(left), unpacked(&own, v, y, 2)), right);
        for (Index a = 0; a < v->rows; a++) {
            copy(y + entry_of(v, a, 0), cell(V, a, 0), row_length(v, a));
            if (v->symmetric) {
                y[entry_of(v, a, a)] /= 2;
            }
        }
    }
}

#endif
