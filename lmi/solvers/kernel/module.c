/* The kernel's binding. Each function checks its arrays, and then works on them without the interpreter's lock. */
#include "bound.h"
#include "iterative.h"
#include "tables.h"

/* Run Python's signal handlers. One that raises, as that of Ctrl-C does, leaves its exception set. */
static bool interrupted(void) {
    PyGILState_STATE lock = PyGILState_Ensure();
    bool raised = PyErr_CheckSignals() < 0;
    PyGILState_Release(lock);
    return raised;
}

static Watch watch_for(double seconds) { return (Watch){now() + seconds, now(), interrupted}; }

/* What one call of `solve_direct` is given. `earlier` is another solve's waypoint, or is empty. */
typedef struct {
    Matrix cost, factor, scalars, duals, earlier, waypoint;
    double slack, dual, farthest;
    Stop stop;
} Request;

static Outcome run_direct(State *state, const Inequality *inequalities, Request *request) {
    Outcome warm = {STALLED, 0, false, false, 0};
    start_cold(state, inequalities, request->slack, request->dual);
    if (request->earlier.columns == request->waypoint.columns) {
        if (start_warm(state, inequalities, request->earlier.at) < request->farthest) {
            warm = follow(state, &request->stop, request->waypoint.at, true);
        }
        if (warm.status == OPTIMAL || warm.status == TIME_LIMIT) {
            return warm;
        }
        start_cold(state, inequalities, request->slack, request->dual);
    }
    Outcome cold = follow(state, &request->stop, request->waypoint.at, false);
    cold.iterations += warm.iterations;
    cold.factor_seconds += warm.factor_seconds;
    return cold;
}

static PyObject *answer_direct(State *state, const Inequality *inequalities, Request *request) {
    Index p = state->p, squares = 0;
    for (Index k = 0; k < state->count - 1; k++) {
        const Inequality *q = inequalities + k;
        shape_block(state->blocks + k, p, q->L.rows, q->U.columns, shared_sign(q));
        squares += q->L.rows * q->L.rows;
    }
    if (!fit(request->duals.columns == squares &&
             request->waypoint.columns == 2 * (squares + p * p + state->scalars))) {
        return NULL;
    }
    Arena arena = {NULL, 0};
    lay_out(state, &arena);
    arena = (Arena){PyMem_Malloc((size_t)arena.used * sizeof(double)), 0};
    if (!arena.memory) {
        return PyErr_NoMemory();
    }
    PyThreadState *thread = PyEval_SaveThread();
    lay_out(state, &arena);
    Outcome outcome = run_direct(state, inequalities, request);
    copy(request->factor.at, state->basis, p * p);
    copy(request->scalars.at, state->s, state->scalars);
    bool bounded = outcome.dual_feasible && store_duals(state, request->duals.at);
    PyEval_RestoreThread(thread);
    PyMem_Free(arena.memory);
    return PyErr_Occurred() ? NULL
                            : Py_BuildValue("iiiid", (int)outcome.status, outcome.iterations, (int)outcome.feasible,
                                            (int)bounded, outcome.factor_seconds);
}

static PyObject *solve_direct(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *stacks = NULL, *arrays[6], *result = NULL;
    Request r = {0};
    double seconds = 0;
    if (!PyArg_ParseTuple(arguments, "O!OOOOOOddddddddddpii", &PyTuple_Type, &stacks, arrays, arrays + 1, arrays + 2,
                          arrays + 3, arrays + 4, arrays + 5, &r.slack, &r.dual, &r.farthest, &r.stop.waypoint_gap,
                          &r.stop.enough, &r.stop.cutoff, &r.stop.smallest, &r.stop.tolerance, &r.stop.floor, &seconds,
                          &r.stop.bounded, &r.stop.correctors, &r.stop.iterations)) {
        return NULL;
    }
    Index count = count_layers(stacks);
    if (!fit(count > 0)) {
        return NULL;
    }
    Loan loan;
    loan.count = 0;
    r.stop.watch = watch_for(seconds);
    Inequality *inequalities = PyMem_Calloc((size_t)count, sizeof(Inequality));
    Block *blocks = PyMem_Calloc((size_t)count + 1, sizeof(Block));
    if (!inequalities || !blocks) {
        PyErr_NoMemory();
    } else if (borrow_matrix(&loan, arrays[0], 1, &r.cost) && borrow_matrix(&loan, arrays[1], 2, &r.factor) &&
               borrow_matrix(&loan, arrays[2], 1, &r.scalars) && borrow_matrix(&loan, arrays[3], 1, &r.duals) &&
               borrow_matrix(&loan, arrays[4], 1, &r.earlier) && borrow_matrix(&loan, arrays[5], 1, &r.waypoint) &&
               fit(r.factor.rows > 0 && r.factor.rows == r.factor.columns && r.scalars.columns == r.cost.columns) &&
               borrow_stacks(&loan, stacks, r.factor.rows, r.cost.columns, inequalities)) {
        State state = sized_state(r.factor.rows, r.cost.columns, count + 1, blocks);
        state.cost = r.cost.at;
        result = answer_direct(&state, inequalities, &r);
    }
    give_back(&loan);
    PyMem_Free(inequalities);
    PyMem_Free(blocks);
    return result;
}

/* One call that iterates a program. It is kept outside the function that a full scratch memory jumps back to. */
typedef struct {
    Loan loan;
    PyThreadState *thread;
    double floor;
} Call;

/* Take a step unless the floor is negative. Return whether that went well, its lengths, and the standing. */
static PyObject *iterate(Call *call, Program *program, Scratch scratch) {
    double lengths[2] = {0, 0};
    call->thread = PyEval_SaveThread();
    bool well = call->floor < 0 || take_step(program, call->floor, lengths, scratch);
    Standing s = standing_of(program, scratch);
    PyEval_RestoreThread(call->thread);
    call->thread = NULL;
    return PyErr_Occurred() ? NULL
                            : Py_BuildValue("i(dd)(ddddii)", (int)well, lengths[0], lengths[1], s.linear, s.bound,
                                            s.gap, s.charge, (int)s.feasible, (int)s.dual_feasible);
}

/* With a negative floor, the data and the cost are the problem's own, and are first brought to the iterate. */
static PyObject *engine_call(Call *call, PyObject *arguments, Scratch scratch) {
    Engine self = {.program = {.apply = engine_apply,
                               .adjoint = engine_adjoint,
                               .solve = engine_solve,
                               .advance = engine_advance,
                               .dual_is_feasible = engine_dual_is_feasible}};
    PyObject *tables = NULL, *arrays[4];
    Program *program = &self.program;
    Layout *layout = &self.layout;
    Loan *loan = &call->loan;
    double *margins = NULL;
    if (!PyArg_ParseTuple(arguments, "O!OOOO(idd)", &PyTuple_Type, &tables, arrays, arrays + 1, arrays + 2, arrays + 3,
                          &program->correctors, &self.anchor_gap, &self.smallest) ||
        !borrow_layout(loan, tables, layout, &scratch) ||
        !borrow_numbers(loan, arrays[0], layout->data_size, &self.data) ||
        !borrow_numbers(loan, arrays[1], layout->degree, &margins) ||
        !borrow_iterate(loan, arrays[2], layout, &self.now) ||
        !borrow_complement(loan, arrays[3], layout, &self.factor)) {
        return NULL;
    }
    program->cones = records(&scratch, layout->count, sizeof(Cone));
    double *lam = self.now.lam;
    for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; lam += c->order, c++) {
        program->cones[program->count++] =
            (Cone){c->order, c->offset, square_at(self.now.drift + c->offset, c->order), lam};
    }
    program->total = layout->total;
    program->size = layout->unknowns;
    program->cost = self.now.cost;
    program->offset = self.now.notes[OFFSET];
    program->y = zeros(&scratch, 1, program->size).at;
    if (call->floor < 0 && !start_engine(&self, margins, scratch)) {
        return Py_BuildValue("i(dd)()", 0, 0.0, 0.0);
    }
    return iterate(call, program, scratch);
}

/* Return whether the point is strictly inside and, if there is an iterate to take a dual point from, the `Gap`. */
static PyObject *check_call(Call *call, PyObject *arguments, Scratch scratch) {
    PyObject *tables = NULL, *arrays[6];
    Loan *loan = &call->loan;
    Posed posed = {0};
    const Layout *layout = &posed.layout;
    Iterate now = {0};
    Matrix H = {0};
    double *y = NULL, unit = 1;
    if (!PyArg_ParseTuple(arguments, "O!(OOOd)OOOd", &PyTuple_Type, &tables, arrays, arrays + 1, arrays + 2,
                          &posed.depth, arrays + 3, arrays + 4, arrays + 5, &unit) ||
        !borrow_layout(loan, tables, &posed.layout, &scratch) ||
        !borrow_numbers(loan, arrays[0], layout->data_size, &posed.data) ||
        !borrow_numbers(loan, arrays[1], layout->data_size, &posed.sizes) ||
        !borrow_numbers(loan, arrays[2], layout->unknowns, &posed.cost) ||
        !borrow_numbers(loan, arrays[3], layout->unknowns, &y)) {
        return NULL;
    }
    if (arrays[4] != Py_None &&
        !(borrow_iterate(loan, arrays[4], layout, &now) && borrow_complement(loan, arrays[5], layout, &H))) {
        return NULL;
    }
    call->thread = PyEval_SaveThread();
    Evaluated F = evaluated(&posed, y, &scratch);
    bool tame = is_tame(&posed), inside = tame && F.is_inside;
    Gap gap = {INFINITY, INFINITY};
    if (tame && now.anchor) {
        Evidence evidence = {now.anchor, scaled(&scratch, unit, matrix_at(now.dual, 1, layout->total)).at,
                             now.anchor_bases};
        for (const Constraint *c = layout->constraints; c < layout->constraints + layout->count; c++) {
            Matrix N = matrix_at(evidence.N + c->offset, 1, c->order * c->order);
            Matrix drift = square_at(now.drift + c->offset, c->order);
            congruences(N, T(drift), scratch);
        }
        gap = proved_gap(&posed, F, evidence, H, scratch);
    }
    PyEval_RestoreThread(call->thread);
    call->thread = NULL;
    return Py_BuildValue("idd", (int)inside, gap.gap, gap.terms);
}

static bool cones_fit(const Joint *joint) {
    const Program *program = &joint->program;
    bool fits = program->count == joint->count + 1 + joint->scalars;
    for (Index k = 0; fits && k < program->count; k++) {
        Index order = k < joint->count ? joint->inequalities[k].L.rows : k == joint->count ? joint->p : 1;
        fits = program->cones[k].order == order;
    }
    return fit(fits);
}

static PyObject *iterative_call(Call *call, PyObject *arguments, Scratch scratch) {
    Iterative self = {.joint.program = {.describe = joint_describe,
                                        .factorise = iterative_factorise,
                                        .apply = joint_apply,
                                        .adjoint = joint_adjoint,
                                        .solve = iterative_solve,
                                        .advance = joint_advance,
                                        .dual_is_feasible = joint_dual_is_feasible}};
    PyObject *cones = NULL, *stacks = NULL, *arrays[3];
    Joint *joint = &self.joint;
    Loan *loan = &call->loan;
    Matrix y, cost;
    double seconds = 0;
    int pause = 0, factor_final = 0;
    if (!PyArg_ParseTuple(arguments, "O!O!OOOnppidiiid", &PyTuple_Type, &cones, &PyTuple_Type, &stacks, arrays,
                          arrays + 1, arrays + 2, &self.states, &pause, &factor_final, &joint->program.correctors,
                          &self.strictness, &self.most_steps, &self.most_careful, &self.steps_left, &seconds) ||
        !borrow_cones(loan, cones, &joint->program, &scratch) || !borrow_matrix(loan, arrays[0], 2, &joint->basis) ||
        !borrow_matrix(loan, arrays[1], 1, &y) || !borrow_matrix(loan, arrays[2], 1, &cost)) {
        return NULL;
    }
    joint->p = joint->basis.rows;
    joint->scalars = y.columns - joint->p * joint->p;
    joint->count = count_layers(stacks);
    if (!fit(joint->count > 0 && joint->scalars > 0 && cost.columns == y.columns && joint->basis.columns == joint->p &&
             0 < self.states && self.states <= joint->p)) {
        return NULL;
    }
    joint->inequalities = records(&scratch, joint->count, sizeof(Inequality));
    if (!borrow_stacks(loan, stacks, joint->p, joint->scalars, joint->inequalities) || !cones_fit(joint)) {
        return NULL;
    }
    Watch watch = watch_for(seconds);
    self.watch = &watch;
    self.factor_final = factor_final;
    joint->program.pause = pause;
    joint->program.size = y.columns;
    joint->program.y = y.at;
    joint->program.cost = cost.at;
    PyObject *found = iterate(call, &joint->program, scratch);
    return found ? Py_BuildValue("Niid", found, self.steps, self.careful_steps, self.factor_seconds) : NULL;
}

typedef PyObject *Body(Call *, PyObject *, Scratch);

static PyObject *guarded(Call *call, Body *body, PyObject *own, Matrix memory) {
    jmp_buf full;
    if (setjmp(full)) {
        if (call->thread) {
            PyEval_RestoreThread(call->thread);
        }
        return PyErr_NoMemory();
    }
    return body(call, own, (Scratch){memory.at, memory.at + memory.columns, &full});
}

/* The arguments are the scratch memory, the floor, and a tuple of the program's own. */
static PyObject *with_scratch(Body *body, PyObject *arguments) {
    PyObject *array = NULL, *own = NULL, *result = NULL;
    Matrix memory;
    Call call;
    call.loan.count = 0;
    call.thread = NULL;
    if (PyArg_ParseTuple(arguments, "OdO!", &array, &call.floor, &PyTuple_Type, &own) &&
        borrow_matrix(&call.loan, array, 1, &memory)) {
        result = guarded(&call, body, own, memory);
    }
    give_back(&call.loan);
    return result;
}

static PyObject *iterate_engine(PyObject *Py_UNUSED(module), PyObject *arguments) {
    return with_scratch(engine_call, arguments);
}

static PyObject *check(PyObject *Py_UNUSED(module), PyObject *arguments) { return with_scratch(check_call, arguments); }

static PyObject *iterate_iterative(PyObject *Py_UNUSED(module), PyObject *arguments) {
    return with_scratch(iterative_call, arguments);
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

static PyMethodDef methods[] = {
    {"solve_direct", solve_direct, METH_VARARGS, "Follow the central path of a joint problem to its end."},
    {"iterate_engine", iterate_engine, METH_VARARGS, "Start on a problem's terms, or take one step."},
    {"check", check, METH_VARARGS, "Check a point and a dual point on a problem's terms."},
    {"iterate_iterative", iterate_iterative, METH_VARARGS, "Take one step by conjugate gradients."},
    {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    /* In the order of `Blas`. */
    static const char *const names[] = {"ddot",   "dgemm",  "dgemv",  "dsyrk",  "dtrsv",
                                        "dpotrf", "dtrtri", "dsyevd", "dgeqrf", "dorgqr"};
    enum { FROM_BLAS = 5, ROUTINES = sizeof names / sizeof *names };
    void *found[ROUTINES];
    for (int k = 0; k < ROUTINES; k++) {
        found[k] = routine(k < FROM_BLAS ? "scipy.linalg.cython_blas" : "scipy.linalg.cython_lapack", names[k]);
        if (!found[k]) {
            PyErr_SetString(PyExc_ImportError, "SciPy does not offer the BLAS routines that the kernel was built for");
            return NULL;
        }
    }
    (void)sizeof(char[sizeof found == sizeof blas ? 1 : -1]); /* a routine's address must fit a pointer */
    memcpy((void *)&blas, (const void *)found, sizeof blas);
    build_ladder();
    return PyModule_Create(&definition);
}
