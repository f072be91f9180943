/* NumPy's arrays, through the buffer protocol. A function that returns false has set a Python exception. */
#ifndef LMI_BUFFERS_H
#define LMI_BUFFERS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "joint.h"

enum { MOST_VIEWS = 200 };

/* The arrays that one call has borrowed. */
typedef struct {
    Py_buffer views[MOST_VIEWS];
    Index count;
} Loan;

static bool fit(bool condition) {
    if (!condition && !PyErr_Occurred()) {
        PyErr_SetString(PyExc_ValueError, "the arrays' types or shapes do not fit together");
    }
    return condition;
}

/* Borrow a contiguous array of floats or, with `whole`, of integers. Return NULL if it is not one. */
static const Py_buffer *borrow(Loan *loan, PyObject *array, int dimensions, bool whole) {
    if (!array || loan->count >= MOST_VIEWS) {
        fit(false);
        return NULL;
    }
    Py_buffer *view = loan->views + loan->count;
    if (PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) {
        return NULL;
    }
    loan->count++;
    const char *type = view->format + strspn(view->format, PY_LITTLE_ENDIAN ? "@=<" : "@=>");
    bool typed = view->itemsize == 8 && (whole ? *type == 'l' || *type == 'q' : *type == 'd');
    return fit(typed && view->ndim == dimensions) ? view : NULL;
}

static void give_back(Loan *loan) {
    while (loan->count) {
        PyBuffer_Release(loan->views + --loan->count);
    }
}

/* A vector becomes one row. */
static bool borrow_matrix(Loan *loan, PyObject *array, int dimensions, Matrix *A) {
    const Py_buffer *view = borrow(loan, array, dimensions, false);
    if (view) {
        *A = matrix_at(view->buf, dimensions == 1 ? 1 : view->shape[0], view->shape[dimensions - 1]);
    }
    return view != NULL;
}

static inline Matrix layer(const Py_buffer *view, Index k) {
    return matrix_at((double *)view->buf + k * view->shape[1] * view->shape[2], view->shape[1], view->shape[2]);
}

static inline PyObject *member(PyObject *tuples, Index k, Index which) {
    return PyTuple_GetItem(PyTuple_GET_ITEM(tuples, k), which);
}

/* Return how many matrices the first arrays of these tuples hold in all, or -1. */
static Index count_layers(PyObject *tuples) {
    Index count = 0;
    for (Index k = 0; k < PyTuple_GET_SIZE(tuples); k++) {
        PyObject *first = member(tuples, k, 0);
        Index own = first ? PyObject_Length(first) : -1;
        if (own < 0) {
            return -1;
        }
        count += own;
    }
    return count;
}

/* Read tuples like lmi.solvers.joint.problem.Stack. There must be room for `count_layers` inequalities. */
static bool borrow_stacks(Loan *loan, PyObject *stacks, Index p, Index scalars, Inequality *q) {
    enum { L, R, U, OWNERS, WEIGHTS, PARTS };
    for (Index s = 0; s < PyTuple_GET_SIZE(stacks); s++) {
        const Py_buffer *parts[PARTS];
        for (int k = 0; k < PARTS; k++) {
            parts[k] = borrow(loan, member(stacks, s, k), k < OWNERS ? 3 : 2, k == OWNERS);
            if (!parts[k] || !fit(parts[k]->shape[0] == parts[L]->shape[0])) {
                return false;
            }
        }
        Index r = parts[L]->shape[1], u = parts[U]->shape[2];
        bool fits = r > 0 && parts[R]->shape[1] == r && parts[U]->shape[1] == r && parts[L]->shape[2] == p &&
                    parts[R]->shape[2] == p && parts[OWNERS]->shape[1] == u && parts[WEIGHTS]->shape[1] == u;
        const int64_t *owners = parts[OWNERS]->buf;
        for (Index c = 0; fits && c < parts[L]->shape[0] * u; c++) {
            fits = -1 <= owners[c] && owners[c] < scalars;
        }
        if (!fit(fits)) {
            return false;
        }
        for (Index k = 0; k < parts[L]->shape[0]; k++) {
            *q++ = (Inequality){layer(parts[L], k), layer(parts[R], k), layer(parts[U], k), owners + k * u,
                                (const double *)parts[WEIGHTS]->buf + k * u};
        }
    }
    return true;
}

/* Read pairs (G, λ), each of a stack of cones. */
static bool borrow_cones(Loan *loan, PyObject *pairs, Program *program, Scratch *kept) {
    Index count = count_layers(pairs);
    if (!fit(count > 0)) {
        return false;
    }
    program->cones = records(kept, count, sizeof(Cone));
    for (Index s = 0; s < PyTuple_GET_SIZE(pairs); s++) {
        const Py_buffer *G = borrow(loan, member(pairs, s, 0), 3, false);
        Matrix lam;
        if (!G || !borrow_matrix(loan, member(pairs, s, 1), 2, &lam) ||
            !fit(lam.rows == G->shape[0] && lam.columns == G->shape[1] && lam.columns == G->shape[2] && lam.columns)) {
            return false;
        }
        for (Index k = 0; k < lam.rows; k++) {
            program->cones[program->count++] = (Cone){lam.columns, program->total, layer(G, k), cell(lam, k, 0)};
            program->total += lam.columns * lam.columns;
        }
    }
    return true;
}

#endif
