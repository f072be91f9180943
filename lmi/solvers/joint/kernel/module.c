/* The compiled path's binding: arrays in, through the buffer protocol, and arrays out. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdint.h>
#include <stdlib.h>

#include "path.h"

enum { L_PART, R_PART, U_PART, OWNERS, WEIGHTS, DUALS, PARTS };
enum { MOST_STACKS = 16, ALIGNMENT = 8 };

/* The arrays of one call. Each stack has the five of lmi.solvers.joint.problem.Stack, and one for its duals. */
typedef struct {
    Py_buffer stacks[MOST_STACKS][PARTS], cost, factor, scalars;
    Index count;
} Arrays;

/* Hands out one allocation piece by piece. With no memory yet, it only counts. */
typedef struct {
    double *memory;
    Index used;
} Arena;

static double *take(Arena *arena, Index count) {
    double *piece = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += (count + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    return piece;
}

static inline Index larger(Index a, Index b) { return a > b ? a : b; }

static inline const void *at(const Py_buffer *view, Index k, Index i, Index j) {
    return (const char *)view->buf + k * view->strides[0] + i * view->strides[1] +
           (view->ndim > 2 ? j * view->strides[2] : 0);
}

static inline double entry(const Py_buffer *view, Index k, Index i, Index j) {
    return *(const double *)at(view, k, i, j);
}

static bool view_of(PyObject *array, Py_buffer *view, int dimensions, bool output, bool whole) {
    if (PyObject_GetBuffer(array, view, output ? PyBUF_C_CONTIGUOUS | PyBUF_RECORDS : PyBUF_RECORDS_RO) != 0) {
        return false;
    }
    const char *type = view->format + strspn(view->format, PY_LITTLE_ENDIAN ? "@=<" : "@=>");
    bool typed = view->itemsize == 8 && (whole ? *type == 'l' || *type == 'q' : *type == 'd');
    if (!typed || view->ndim != dimensions) {
        PyErr_SetString(PyExc_TypeError, "an array has the wrong type or number of dimensions");
        return false;
    }
    return true;
}

static bool stack_fits(const Py_buffer *stack, Index p, Index scalars) {
    Index count = stack[L_PART].shape[0], r = stack[L_PART].shape[1], u = stack[U_PART].shape[2];
    const Index shapes[PARTS][2] = {{r, p}, {r, p}, {r, u}, {u, 0}, {u, 0}, {r, r}};
    for (int part = 0; part < PARTS; part++) {
        const Py_buffer *view = &stack[part];
        if (view->shape[0] != count || view->shape[1] != shapes[part][0] ||
            (view->ndim > 2 && view->shape[2] != shapes[part][1])) {
            return false;
        }
    }
    for (Index cell = 0; cell < count * u; cell++) {
        if (*(const int64_t *)at(&stack[OWNERS], cell / u, cell % u, 0) >= scalars) {
            return false;
        }
    }
    return r > 0;
}

static bool read_arrays(Arrays *arrays, PyObject *stacks, PyObject *duals, PyObject *const others[3]) {
    arrays->count = PyTuple_Size(stacks);
    if (!view_of(others[0], &arrays->cost, 1, true, false) || !view_of(others[1], &arrays->factor, 2, true, false) ||
        !view_of(others[2], &arrays->scalars, 1, true, false)) {
        return false;
    }
    Index p = arrays->factor.shape[0], scalars = arrays->cost.shape[0];
    bool fit = arrays->count <= MOST_STACKS && PyTuple_Size(duals) == arrays->count && p > 0 &&
               arrays->factor.shape[1] == p && arrays->scalars.shape[0] == scalars;
    for (Index k = 0; fit && k < arrays->count; k++) {
        for (int part = 0; part < PARTS; part++) {
            PyObject *array =
                part == DUALS ? PyTuple_GetItem(duals, k) : PyTuple_GetItem(PyTuple_GetItem(stacks, k), part);
            int dimensions = part == OWNERS || part == WEIGHTS ? 2 : 3;
            if (!array || !view_of(array, &arrays->stacks[k][part], dimensions, part == DUALS, part == OWNERS)) {
                return false;
            }
        }
        fit = stack_fits(arrays->stacks[k], p, scalars);
    }
    if (!fit) {
        PyErr_SetString(PyExc_ValueError, "the arrays' shapes do not fit together");
    }
    return fit;
}

static void release(Arrays *arrays) {
    for (Index k = 0; k < arrays->count && k < MOST_STACKS; k++) {
        for (int part = 0; part < PARTS; part++) {
            PyBuffer_Release(&arrays->stacks[k][part]);
        }
    }
    PyBuffer_Release(&arrays->cost);
    PyBuffer_Release(&arrays->factor);
    PyBuffer_Release(&arrays->scalars);
}

/* Return the sign for which R = sign·L, or 0 if there is none. */
static double shared_sign(const Py_buffer *stack, Index k, Index p) {
    bool same = true, opposite = true;
    for (Index i = 0; i < stack[L_PART].shape[1] && (same || opposite); i++) {
        for (Index j = 0; j < p; j++) {
            same = same && entry(&stack[L_PART], k, i, j) == entry(&stack[R_PART], k, i, j);
            opposite = opposite && entry(&stack[L_PART], k, i, j) == -entry(&stack[R_PART], k, i, j);
        }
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

/* Start an inequality at a slack of `slack` times the size of each row's terms, and Ξ at `slack` times I. */
static void load_block(Block *b, const Py_buffer *stack, Index k, Index p, double slack) {
    clear(b->Phi, b->order * b->stride);
    for (Index i = 0; i < b->order; i++) {
        double *row = b->Phi + i * b->stride, left = 0, right = 0, size = 1;
        for (Index j = 0; j < p; j++) {
            right = fmax(right, fabs(row[b->right + j] = entry(&stack[R_PART], k, i, j)));
            left = fmax(left, fabs(row[j] = entry(&stack[L_PART], k, i, j)));
        }
        for (Index c = 0; c < b->columns; c++) {
            size = fmax(size, fabs(row[b->units + c] = entry(&stack[U_PART], k, i, c)));
        }
        row[b->width + i] = 1;
        size = fmax(size, sqrt(left * right));
        for (Index j = 0; j < b->stride; j++) {
            row[j] /= j < b->units ? size : size * sqrt(slack);
        }
    }
    for (Index c = 0; c < b->columns; c++) {
        b->owners[c] = (Index) * (const int64_t *)at(&stack[OWNERS], k, c, 0);
        b->weights[c] = entry(&stack[WEIGHTS], k, c, 0);
    }
}

static void start(State *state, const Arrays *arrays, double slack, double dual) {
    Index p = state->p;
    Block *b = state->blocks;
    for (Index s = 0; s < arrays->count; s++) {
        for (Index k = 0; k < arrays->stacks[s][L_PART].shape[0]; k++) {
            load_block(b++, arrays->stacks[s], k, p, slack);
        }
    }
    clear(b->Phi, p * b->stride);
    clear(state->basis, p * p);
    for (Index i = 0; i < p; i++) {
        b->Phi[i * b->stride + i] = 1;
        state->basis[i * (p + 1)] = sqrt(slack);
    }
    for (b = state->blocks; b < state->blocks + state->count; b++) {
        clear(b->Z, b->order * b->order);
        add_to_diagonal(b->Z, b->order, slack * dual);
    }
    for (Index i = 0; i < state->scalars; i++) {
        state->s[i] = slack;
        state->z[i] = dual;
    }
}

/* Write Ξ and each dual matrix as a factor. Return false if a dual matrix has none. */
static bool store(const State *state, const Arrays *arrays, bool with_duals) {
    copy(arrays->factor.buf, state->basis, state->p * state->p);
    copy(arrays->scalars.buf, state->s, state->scalars);
    const Block *b = state->blocks;
    for (Index s = 0; with_duals && s < arrays->count; s++) {
        for (Index k = 0; k < arrays->stacks[s][DUALS].shape[0]; k++, b++) {
            Index r = b->order;
            if (!cholesky(b->Z, r)) {
                return false;
            }
            clear_upper(b->Z, r);
            double *out = (double *)arrays->stacks[s][DUALS].buf + k * r * r;
            multiply('T', 'N', r, r, r, 1, b->Phi + b->width, b->stride, b->Z, r, 0, out, r);
        }
    }
    return with_duals;
}

/* Return false if there is not enough memory. */
static bool run(const Arrays *arrays, const Stop *stop, double slack, double dual, Outcome *outcome) {
    State state = {
        .p = arrays->factor.shape[0], .scalars = arrays->cost.shape[0], .cost = arrays->cost.buf, .count = 1};
    state.packed = state.p * (state.p + 1) / 2;
    state.unknowns = state.packed + state.scalars;
    for (Index s = 0; s < arrays->count; s++) {
        state.count += arrays->stacks[s][L_PART].shape[0];
    }
    Block *b = state.blocks = calloc((size_t)state.count, sizeof(Block));
    if (!b) {
        return false;
    }
    for (Index s = 0; s < arrays->count; s++) {
        const Py_buffer *stack = arrays->stacks[s];
        for (Index k = 0; k < stack[L_PART].shape[0]; k++) {
            shape_block(b++, state.p, stack[L_PART].shape[1], stack[U_PART].shape[2], shared_sign(stack, k, state.p));
        }
    }
    shape_block(b, state.p, state.p, 0, 1);
    Arena arena = {NULL, 0};
    lay_out(&state, &arena);
    arena = (Arena){malloc((size_t)arena.used * sizeof(double)), 0};
    bool allocated = arena.memory != NULL;
    if (allocated) {
        lay_out(&state, &arena);
        start(&state, arrays, slack, dual);
        *outcome = follow(&state, stop);
        outcome->dual_feasible = store(&state, arrays, outcome->dual_feasible);
    }
    free(arena.memory);
    free(state.blocks);
    return allocated;
}

/* Run Python's signal handlers. One that raises, as that of Ctrl-C does, leaves its exception set. */
static bool interrupted(void) {
    PyGILState_STATE lock = PyGILState_Ensure();
    bool raised = PyErr_CheckSignals() < 0;
    PyGILState_Release(lock);
    return raised;
}

static PyObject *solve(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *stacks = NULL, *duals = NULL, *others[3] = {NULL, NULL, NULL}, *result = NULL;
    Stop stop = {.interrupted = interrupted};
    double slack = 0, dual = 0;
    if (!PyArg_ParseTuple(arguments, "O!OOOO!ddddddddpii", &PyTuple_Type, &stacks, &others[0], &others[1], &others[2],
                          &PyTuple_Type, &duals, &slack, &dual, &stop.enough, &stop.cutoff, &stop.smallest,
                          &stop.tolerance, &stop.floor, &stop.seconds, &stop.bounded, &stop.correctors,
                          &stop.iterations)) {
        return NULL;
    }
    Arrays arrays = {0};
    if (read_arrays(&arrays, stacks, duals, others)) {
        Outcome outcome = {0};
        PyThreadState *thread = PyEval_SaveThread();
        bool allocated = run(&arrays, &stop, slack, dual, &outcome);
        PyEval_RestoreThread(thread);
        if (!allocated) {
            PyErr_NoMemory();
        } else if (!PyErr_Occurred()) {
            result = Py_BuildValue("iiiid", (int)outcome.status, outcome.iterations, (int)outcome.feasible,
                                   (int)outcome.dual_feasible, outcome.factor_seconds);
        }
    }
    release(&arrays);
    return result;
}

/* Return one of SciPy's routines, which must take 32-bit integers. */
static void *routine(const char *module_name, const char *name) {
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *table = module ? PyObject_GetAttrString(module, "__pyx_capi__") : NULL;
    PyObject *capsule = table ? PyDict_GetItemString(table, name) : NULL;
    const char *signature = capsule ? PyCapsule_GetName(capsule) : NULL;
    void *found = signature && strstr(signature, ", int *") ? PyCapsule_GetPointer(capsule, signature) : NULL;
    Py_XDECREF(table);
    Py_XDECREF(module);
    return found;
}

static PyMethodDef methods[] = {{"solve", solve, METH_VARARGS, "Follow the central path of a joint problem."},
                                {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    void *found[] = {routine("scipy.linalg.cython_blas", "dgemm"), routine("scipy.linalg.cython_blas", "dtrsv"),
                     routine("scipy.linalg.cython_blas", "dtrsm"), routine("scipy.linalg.cython_lapack", "dpotrf")};
    if (!found[0] || !found[1] || !found[2] || !found[3]) {
        PyErr_SetString(PyExc_ImportError, "SciPy does not offer the BLAS routines that the kernel was built for");
        return NULL;
    }
    _Static_assert(sizeof found == sizeof blas, "a routine's address must fit a pointer");
    memcpy((void *)&blas, (const void *)found, sizeof blas);
    build_ladder();
    return PyModule_Create(&definition);
}
