/* The engine's tables and arrays, read from Python's. Whatever they hold, no index that passes here is out of range. */
#ifndef LMI_TABLES_H
#define LMI_TABLES_H

#include "buffers.h"
#include "engine.h"

enum { LARGEST_COUNT = 1000000 };

/* Borrow a table of integers with so many columns, none of them negative or huge. Return its rows, or -1. */
static Index borrow_table(Loan *loan, PyObject *array, Index columns, const int64_t **at) {
    const Py_buffer *view = borrow(loan, array, 2, true);
    if (!view || !fit(view->shape[1] == columns)) {
        return -1;
    }
    *at = view->buf;
    for (Index i = 0; i < view->shape[0] * columns; i++) {
        if (!fit(0 <= (*at)[i] && (*at)[i] < LARGEST_COUNT)) {
            return -1;
        }
    }
    return view->shape[0];
}

static bool borrow_numbers(Loan *loan, PyObject *array, Index count, double **at) {
    Matrix row = {0};
    bool fits = borrow_matrix(loan, array, 1, &row) && fit(row.columns == count);
    *at = row.at;
    return fits;
}

/* Return the unknowns of the matrix variables, which come before all others, or -1. */
static Index read_variables(Layout *layout, const int64_t *table) {
    Index first = 0;
    for (Variable *v = layout->variables; v < layout->variables + layout->variable_count; v++, table += 3) {
        Index rows = table[0], columns = table[1], left_basis = layout->bases_size;
        bool symmetric = table[2] != 0;
        if (!fit(rows > 0 && columns > 0 && (!symmetric || rows == columns))) {
            return -1;
        }
        Index right_basis = symmetric ? left_basis : left_basis + rows * rows;
        Index size = symmetric ? rows * (rows + 1) / 2 : rows * columns;
        *v = (Variable){rows, columns, first, size, left_basis, right_basis, symmetric};
        layout->bases_size = right_basis + columns * columns;
        first += size;
    }
    return first;
}

/* Scalars come in rising order, and an inequality has them either as terms or as dense coefficients. */
static bool terms_fit(const Layout *layout, const Constraint *c, Index first_scalar) {
    bool fits = c->order > 0 && !(c->scalar_terms && c->dense_count);
    Index least = first_scalar;
    for (Index t = 0; fits && t < c->matrix_terms; t++) {
        Term term = c->terms[t];
        fits = term.owner < layout->variable_count && term.left + layout->variables[term.owner].rows <= c->width &&
               term.right + layout->variables[term.owner].columns <= c->width;
    }
    for (Index t = c->matrix_terms; fits && t < c->matrix_terms + c->scalar_terms; t++) {
        Term term = c->terms[t];
        fits = least <= term.owner && term.owner < layout->unknowns && term.left < c->width && term.right < c->width;
        least = term.owner;
    }
    for (Index i = 0; fits && i < c->dense_count; i++) {
        fits = least <= c->dense_owners[i] && c->dense_owners[i] < layout->unknowns;
        least = c->dense_owners[i] + 1;
    }
    return fit(fits);
}

/* Read `Tables` of lmi/solvers/layout.py. */
static bool borrow_layout(Loan *loan, PyObject *tables, Layout *layout, Scratch *kept) {
    PyObject *arrays[5];
    const int64_t *variables = NULL, *counts = NULL, *terms = NULL, *owners = NULL;
    double *weights = NULL;
    Index term_count = 0, owner_count = 0, first_scalar = 0;
    *layout = (Layout){0};
    if (!PyArg_ParseTuple(tables, "nOOOOO", &layout->unknowns, arrays, arrays + 1, arrays + 2, arrays + 3,
                          arrays + 4)) {
        return false;
    }
    layout->variable_count = borrow_table(loan, arrays[0], 3, &variables);
    layout->count = layout->variable_count < 0 ? -1 : borrow_table(loan, arrays[1], 5, &counts);
    term_count = layout->count < 0 ? -1 : borrow_table(loan, arrays[2], 3, &terms);
    owner_count = term_count < 0 ? -1 : borrow_table(loan, arrays[4], 1, &owners);
    if (owner_count < 0 || !borrow_numbers(loan, arrays[3], term_count, &weights)) {
        return false;
    }
    layout->variables = records(kept, layout->variable_count, sizeof(Variable));
    layout->constraints = records(kept, layout->count, sizeof(Constraint));
    first_scalar = read_variables(layout, variables);
    if (!fit(0 <= first_scalar && first_scalar <= layout->unknowns && layout->unknowns > 0 && layout->count > 0)) {
        return false;
    }
    for (Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++, counts += 5) {
        *c = (Constraint){counts[0],     counts[1],         counts[2],           counts[3], counts[4],
                          layout->total, layout->data_size, (const Term *)terms, weights,   owners};
        Index own = c->matrix_terms + c->scalar_terms;
        if (!fit(own <= term_count && c->dense_count <= owner_count) || !terms_fit(layout, c, first_scalar)) {
            return false;
        }
        terms += 3 * own;
        weights += own;
        term_count -= own;
        owners += c->dense_count;
        owner_count -= c->dense_count;
        layout->degree += c->order;
        layout->total += c->order * c->order;
        layout->data_size += c->order * (c->width + (1 + c->dense_count) * c->order);
    }
    return true;
}

static bool borrow_iterate(Loan *loan, PyObject *array, const Layout *layout, Iterate *now) {
    Index sizes[] = {layout->total,      layout->total,    layout->total,    layout->degree, layout->bases_size,
                     layout->bases_size, layout->unknowns, layout->unknowns, NOTES};
    double **parts[] = {&now->anchor,       &now->drift, &now->dual, &now->lam,  &now->bases,
                        &now->anchor_bases, &now->y,     &now->cost, &now->notes};
    enum { PARTS = sizeof sizes / sizeof *sizes };
    Index count = 0;
    double *at = NULL;
    for (int k = 0; k < PARTS; k++) {
        count += sizes[k];
    }
    if (!borrow_numbers(loan, array, count, &at)) {
        return false;
    }
    for (int k = 0; k < PARTS; k++) {
        *parts[k] = at;
        at += sizes[k];
    }
    return true;
}

static bool borrow_complement(Loan *loan, PyObject *array, const Layout *layout, Matrix *H) {
    return borrow_matrix(loan, array, 2, H) && fit(H->rows == layout->unknowns && H->columns == layout->unknowns);
}

#endif
