/* The kernel's boundary with Python: check the arguments, then work without the interpreter lock.
 * _kernel.pyi describes the functions. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "block.h"

#define SET baseline
#define TARGET
#define LANES 2
#define DEPTH 2
#include "loops.h"

#ifdef __x86_64__
#define SET avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define DEPTH 3
#include "loops.h"

#define SET avx512
#define TARGET __attribute__((target("avx2,fma,avx512f,avx512dq,avx512vl,avx512bw")))
#define LANES 8
#define DEPTH 4
#include "loops.h"
#endif

enum { ANY = -1, MOST_SLOTS = 1 << 20, WIDE_SLOTS = 160 };

static const Loops *usable[3]; /* on this processor, the fastest last */
static Size n_usable;

static void find_instruction_sets(void) {
    n_usable = 0;
    usable[n_usable++] = &loops_baseline;
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return;
    usable[n_usable++] = &loops_avx2;
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
        usable[n_usable++] = &loops_avx512;
#endif
}

/* What a call holds ---------------------------------------------------------------------------- */

typedef struct Held { struct Held *next; Py_buffer view; } Held;

typedef struct { Block block; const Loops *loops; Held *held; } Call;

static int require(int condition, const char *problem) {
    if (!condition) PyErr_SetString(PyExc_ValueError, problem);
    return condition;
}

/* Zeroed memory that starts on a cache line and lasts until the call ends. */
static void *allocate(Call *call, Size count, Size each) {
    Size bytes;
    Held *held = NULL;
    if (!__builtin_mul_overflow(count, each, &bytes))
        held = PyMem_Calloc(1, sizeof(Held) + 64 + (size_t)bytes);
    if (!held) return PyErr_NoMemory();
    held->next = call->held;
    call->held = held;
    return (char *)(held + 1) + (-(uintptr_t)(held + 1) & 63);
}

static PyObject *finish(Call *call) {
    for (Held *held = call->held, *next; held; held = next) {
        next = held->next;
        if (held->view.obj) PyBuffer_Release(&held->view);
        PyMem_Free(held);
    }
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

/* Arrays. These functions, and all that read arguments, return false once an error is set ------- */

static Type type_of(const Py_buffer *view) {
    const char *format = view->format ? view->format : "B";
    const Size size = view->itemsize;
    const int narrower = size == 8 ? 0 : size == 4 ? 1 : size == 2 ? 2 : size == 1 ? 3 : ANY;
    format += *format == '@' || *format == '=' || *format == (PY_LITTLE_ENDIAN ? '<' : '>');
    if (!format[0] || format[1] || narrower == ANY) return UNKNOWN;
    if (strchr("df", *format) && size >= 4) return F64 + narrower;
    if (strchr("bhilqn", *format)) return I64 + narrower;
    if (strchr("BHILQN", *format)) return U64 + narrower;
    return *format == '?' && size == 1 ? BOOL : UNKNOWN;
}

/* Any array of numbers; a vector counts as one column. */
static int read_array(Call *call, PyObject *object, int flags, Matrix *out) {
    if (!allocate(call, 0, 0)) return 0;
    Py_buffer *view = &call->held->view;
    if (PyObject_GetBuffer(object, view, flags) < 0) return 0;
    const Type type = type_of(view);
    if (!require(type != UNKNOWN, "an array has an unsupported type") ||
        !require((view->ndim == 1 || view->ndim == 2) && view->shape && view->strides,
                 "an array must have one or two dimensions"))
        return 0;
    const Size size = view->itemsize, rows = view->shape[0];
    const Size columns = view->ndim == 2 ? view->shape[1] : 1;
    const Size down = rows > 1 ? view->strides[0] : size;
    const Size across = columns > 1 ? view->strides[1] : size;
    *out = (Matrix){view->buf, type, size, rows, columns, down / size, across / size};
    return require(!view->len || ((uintptr_t)view->buf | down | across) % size == 0,
                   "an array is not aligned");
}

/* Doubles, each row in one piece. */
static int read_matrix(Call *call, PyObject *object, int flags, Size rows, Size columns, Matrix *out) {
    return read_array(call, object, flags, out) &&
           require(out->type == F64 && (out->column_step == 1 || !out->rows),
                   "a matrix must hold rows of float64") &&
           require((rows == ANY || out->rows == rows) && (columns == ANY || out->columns == columns),
                   "a matrix has the wrong shape");
}

static int read_vector(Call *call, PyObject *object, int flags, Type type, Size length, Matrix *out) {
    return read_array(call, object, flags, out) &&
           require(out->type == type && out->columns == 1 && out->row_step == 1,
                   "a vector must be contiguous and of the right type") &&
           require(length == ANY || out->rows == length, "a vector has the wrong length");
}

#define IN PyBUF_RECORDS_RO
#define OUT PyBUF_RECORDS
#define INDEX (sizeof(Size) == 8 ? I64 : I32)

static int read_codes(Call *call, PyObject *object, Size levels, const Size **out) {
    Matrix codes;
    if (!read_vector(call, object, IN, INDEX, call->block.count, &codes))
        return 0;
    *out = (const Size *)codes.data;
    size_t signs = 0; /* the top bit is set by a code below 0, or above the last level */
    for (Size i = 0; i < codes.rows; i++) signs |= (*out)[i] | ((size_t)levels - 1 - (*out)[i]);
    return require((Size)signs >= 0, "a level code is out of range");
}

/* The block ------------------------------------------------------------------------------------ */

static int within(Size first, Size count, Size slots) {
    return require(first >= 0 && first <= slots && count <= slots - first, "a slot is out of range");
}

static int unpack(PyObject *tuple, const char *format, ...) {
    va_list places;
    va_start(places, format);
    int done = require(PyTuple_Check(tuple), "a tuple is needed") && PyArg_VaParse(tuple, format, places);
    va_end(places);
    return done;
}

static int read_load(Call *call, PyObject *item, Size slots, void *place) {
    Load *load = place;
    PyObject *values;
    return unpack(item, "nO", &load->slot, &values) && read_array(call, values, IN, &load->values) &&
           within(load->slot, load->values.columns, slots) &&
           require(load->values.rows == call->block.size || load->values.rows == call->block.count,
                   "a column has the wrong length");
}

static int read_lookup(Call *call, PyObject *item, Size slots, void *place) {
    Lookup *lookup = place;
    PyObject *codes, *table;
    return unpack(item, "nOO", &lookup->slot, &codes, &table) &&
           read_matrix(call, table, IN, ANY, ANY, &lookup->table) &&
           within(lookup->slot, lookup->table.rows, slots) &&
           read_codes(call, codes, lookup->table.columns, &lookup->codes);
}

static int read_product(Call *call, PyObject *item, Size slots, void *place) {
    Product *product = place;
    PyObject *factors;
    if (!unpack(item, "nO!", &product->slot, &PyTuple_Type, &factors)) return 0;
    product->count = PyTuple_Size(factors);
    if (!(product->factors = allocate(call, product->count, sizeof(Size)))) return 0;
    for (Size k = 0; k < product->count; k++) {
        product->factors[k] = PyLong_AsSsize_t(PyTuple_GetItem(factors, k));
        if (!within(product->factors[k], 1, slots)) return 0;
    }
    return within(product->slot, 1, slots);
}

static int read_coded(Call *call, PyObject *item, Size slots, void *place) {
    Coded *term = place;
    PyObject *codes;
    return unpack(item, "nOn", &term->slot, &codes, &term->size) && within(term->slot, 1, slots) &&
           require(term->size > 0, "a term has no cells") &&
           read_codes(call, codes, term->size, &term->codes);
}

static int read_effect(Call *call, PyObject *item, Size Py_UNUSED(slots), void *place) {
    Effect *effect = place;
    PyObject *codes, *table;
    return unpack(item, "OO", &codes, &table) &&
           read_matrix(call, table, IN, ANY, call->block.width, &effect->table) &&
           read_codes(call, codes, effect->table.rows, &effect->codes);
}

typedef int (*Reader)(Call *, PyObject *, Size slots, void *place);

static void *read_each(Call *call, PyObject *tuple, Reader read, Size slots, Size each, Size *count) {
    char *items = allocate(call, *count = PyTuple_Size(tuple), each);
    for (Size k = 0; items && k < *count; k++)
        if (!read(call, PyTuple_GetItem(tuple, k), slots, items + k * each)) return NULL;
    return items;
}

static int read_rows(Call *call, PyObject *keep) {
    Block *b = &call->block;
    Matrix mask;
    b->size = b->count;
    if (keep == Py_None) return require(b->count >= 0, "the number of rows is negative");
    if (!read_vector(call, keep, IN, BOOL, ANY, &mask)) return 0;
    const uint8_t *flags = b->keep = (const uint8_t *)mask.data;
    Size kept = 0;
    for (Size from = 0; from < mask.rows; from += 240) {
        uint8_t some = 0; /* counting in bytes fills the vectors */
        for (Size i = from; i < least(from + 240, mask.rows); i++) some += flags[i] != 0;
        kept += some;
    }
    b->size = mask.rows;
    return require(kept == b->count, "the mask keeps another number of rows");
}

static int choose_loops(Call *call, Size set) {
    if (!require(set >= 0 && set < n_usable, "this processor lacks that instruction set")) return 0;
    call->loops = usable[set];
    return 1;
}

static int read_block(Call *call, PyObject *steps, int in_place) {
    Block *b = &call->block;
    PyObject *keep, *shifts, *loads, *lookups, *products, *coded, *effects;
    Size set, slots;
    Matrix shift;
    if (!unpack(steps, "nnOOnO!O!O!O!O!", &set, &b->count, &keep, &shifts, &slots, &PyTuple_Type,
                &loads, &PyTuple_Type, &lookups, &PyTuple_Type, &products, &PyTuple_Type, &coded,
                &PyTuple_Type, &effects) ||
        !choose_loops(call, set) || !read_rows(call, keep) || !read_vector(call, shifts, IN, F64, ANY, &shift) ||
        !require(slots >= shift.rows && slots <= MOST_SLOTS, "the number of slots is out of range"))
        return 0;
    b->slots = slots;
    b->width = shift.rows;
    b->shift = (const double *)shift.data;
    b->capacity = in_place ? LONG_ROWS : slots > WIDE_SLOTS ? MOST_ROWS / 4 : MOST_ROWS;
    b->stride = b->capacity + MOST_LANES; /* a power of two would crowd a few sets of the cache */
    const Size lines = in_place ? 0 : slots * (b->capacity / 8 + 2);
    const char **first = allocate(call, lines, sizeof(char *));
    if (!first) return 0;
    b->ahead = (Lines){first, first, first, first + lines};
    return (b->loads = read_each(call, loads, read_load, slots, sizeof(Load), &b->n_loads)) &&
           (b->lookups = read_each(call, lookups, read_lookup, slots, sizeof(Lookup), &b->n_lookups)) &&
           (b->products = read_each(call, products, read_product, slots, sizeof(Product), &b->n_products)) &&
           (b->coded = read_each(call, coded, read_coded, slots, sizeof(Coded), &b->n_coded)) &&
           (b->effects = read_each(call, effects, read_effect, slots, sizeof(Effect), &b->n_effects)) &&
           (b->tile = allocate(call, slots * b->stride, sizeof(double))) &&
           (b->panel = allocate(call, PANEL * b->stride, sizeof(double)));
}

/* Whether a row of `tables` has `before` numbers and then those of the coded terms. */
static int holds_tables(const Block *b, Matrix tables, double before) {
    double total = before, cells = 0; /* doubles cannot overflow */
    for (Size k = 0; k < b->n_coded; cells += b->coded[k++].size)
        total += b->coded[k].size * (b->width + 1 + cells);
    return require(total == (double)tables.columns, "the tables have the wrong size");
}

/* The program ---------------------------------------------------------------------------------- */

/* A slot's number, a float, or None. */
static int read_operand(Call *call, PyObject *given, Operand *out) {
    if (given == Py_None) return 1;
    if (PyFloat_Check(given)) {
        if (!(out->at = allocate(call, MOST_LANES, sizeof(double)))) return 0;
        for (int lane = 0; lane < MOST_LANES; lane++) out->at[lane] = PyFloat_AsDouble(given);
        return 1;
    }
    const Size number = PyLong_AsSsize_t(given);
    if (!within(number, 1, call->block.slots)) return 0;
    *out = (Operand){slot(&call->block, number), 1};
    return 1;
}

/* The arrays of an instruction, which _program.py describes. */
static int read_arrays(Call *call, PyObject *arrays, Instruction *step) {
    const Block *b = &call->block;
    const int has_slot = step->first.step, slot_or_none = has_slot || !step->first.at;
    const char *no_slot = "an instruction has the wrong kind of operand";
    PyObject *first, *second, *third;
    Size cells = 0;
    for (Size k = 0; k < b->n_coded; k++) cells += least(b->coded[k].size, PTRDIFF_MAX / MOST_SLOTS / 2);
    switch (step->operation) {
    case TAKE: return unpack(arrays, "O", &first) && read_vector(call, first, IN, F64, b->count, &step->out);
    case STORE: return unpack(arrays, "O", &first) && read_matrix(call, first, OUT, step->count, b->count, &step->out);
    case SUM:
    case TRANSPOSED: {
        const Size length = step->operation == SUM ? 1 : b->width + cells;
        return require(has_slot, no_slot) && unpack(arrays, "O", &first) &&
               read_vector(call, first, OUT, F64, length, &step->out);
    }
    case SCREEN:
        return require(step->first.at != NULL, no_slot) && unpack(arrays, "OO", &first, &second) &&
               read_vector(call, first, OUT, INDEX, b->count + 1, &step->out) &&
               read_vector(call, second, OUT, INDEX, b->n_loads + 1, &step->tables);
    case IMAGE:
        return unpack(arrays, "OO", &first, &second) &&
               read_matrix(call, first, IN, step->count, b->width, &step->matrix) &&
               read_matrix(call, second, IN, step->count, cells, &step->tables);
    case SQUARES:
        return unpack(arrays, "OOO", &first, &second, &third) &&
               read_matrix(call, first, IN, ANY, b->width, &step->matrix) &&
               read_matrix(call, second, IN, step->count, step->matrix.rows, &step->weights) &&
               read_matrix(call, third, IN, step->count, ANY, &step->tables) && holds_tables(b, step->tables, 0);
    case GRAM:
        return require(slot_or_none, no_slot) && unpack(arrays, "O", &first) &&
               read_matrix(call, first, OUT, 1, ANY, &step->out) &&
               holds_tables(b, step->out, (double)b->width * b->width) &&
               (step->sums = allocate(call, sizeof(double), gram_sums(b->width)));
    case GROUP:
    case GROUP_SQUARES:
        return require(slot_or_none, no_slot) && unpack(arrays, "OO", &first, &second) &&
               read_matrix(call, second, OUT, ANY, step->count, &step->out) &&
               read_codes(call, first, step->out.rows, &step->codes);
    default: return require(step->first.at != NULL, no_slot);
    }
}

static int read_instruction(Call *call, PyObject *item, Size slots, void *place) {
    Instruction *step = place;
    PyObject *first, *second, *arrays;
    int operation;
    if (!unpack(item, "innOOO", &operation, &step->target, &step->count, &first, &second, &arrays) ||
        !require(operation >= 0 && operation < OPERATIONS, "an operation is unknown") ||
        !require(step->count >= 1, "a slot is out of range") || !within(step->target, step->count, slots))
        return 0;
    step->operation = operation;
    return read_operand(call, first, &step->first) && read_operand(call, second, &step->second) &&
           read_arrays(call, arrays, step);
}

/* The functions -------------------------------------------------------------------------------- */

/* Only IMAGE and TRANSPOSED can read a column in place, so any that others read is copied. */
static int allow_in_place(Call *call, const Instruction *program, Size count) {
    Block *b = &call->block;
    if (!(b->columns = allocate(call, b->slots, sizeof(double *))) || !(b->copied = allocate(call, b->slots, 1)))
        return 0;
    for (Size j = 0; j < b->slots; j++) b->copied[j] = j >= b->width || b->shift[j] != 0 || b->n_effects;
    for (const Product *product = b->products; product < b->products + b->n_products; product++)
        for (Size k = 0; k < product->count; k++) b->copied[product->factors[k]] = 1;
    for (Size k = 0; k < b->n_coded; k++) b->copied[b->coded[k].slot] = 1;
    for (const Instruction *step = program; step < program + count; step++) {
        const Operation op = step->operation;
        if (!require(op <= SUM || op == IMAGE || op == TRANSPOSED, "this program cannot read in place")) return 0;
        if (step->first.step) b->copied[(step->first.at - b->tile) / b->stride] = 1;
        if (step->second.step) b->copied[(step->second.at - b->tile) / b->stride] = 1;
        if (op == STORE) memset(b->copied + step->target, 1, step->count);
    }
    return 1;
}

static PyObject *sweep(PyObject *Py_UNUSED(module), PyObject *args) {
    Call call = {0};
    PyObject *steps, *given;
    Instruction *program;
    Size count;
    int in_place = 0;
    if (unpack(args, "OO!|p", &steps, &PyTuple_Type, &given, &in_place) && read_block(&call, steps, in_place) &&
        (program = read_each(&call, given, read_instruction, call.block.slots, sizeof(Instruction), &count)) &&
        (!in_place || allow_in_place(&call, program, count))) {
        Py_BEGIN_ALLOW_THREADS
        call.loops->sweep(&call.block, program, count);
        Py_END_ALLOW_THREADS
    }
    return finish(&call);
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args)) {
    PyObject *names = PyTuple_New(n_usable);
    for (Size k = 0; names && k < n_usable; k++) {
        PyObject *name = PyUnicode_FromString(usable[k]->name);
        if (!name || PyTuple_SetItem(names, k, name) < 0) Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef functions[] = {
    {"sweep", sweep, METH_VARARGS, NULL},
    {"instruction_sets", instruction_sets, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = functions};

PyMODINIT_FUNC PyInit__kernel(void) {
    find_instruction_sets();
    return PyModuleDef_Init(&definition);
}
