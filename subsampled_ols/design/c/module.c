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
#define DEPTH 2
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

static int read_codes(Call *call, PyObject *object, Size levels, const Size **out) {
    Matrix codes;
    if (!read_vector(call, object, IN, sizeof(Size) == 8 ? I64 : I32, call->block.count, &codes))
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

static int read_block(Call *call, PyObject *steps) {
    Block *b = &call->block;
    PyObject *keep, *shifts, *loads, *lookups, *products, *coded;
    Size set, slots;
    Matrix shift;
    if (!unpack(steps, "nnOOnO!O!O!O!", &set, &b->count, &keep, &shifts, &slots, &PyTuple_Type,
                &loads, &PyTuple_Type, &lookups, &PyTuple_Type, &products, &PyTuple_Type, &coded) ||
        !choose_loops(call, set) || !read_rows(call, keep) || !read_vector(call, shifts, IN, F64, ANY, &shift) ||
        !require(slots >= shift.rows && slots <= MOST_SLOTS, "the number of slots is out of range"))
        return 0;
    b->width = shift.rows;
    b->shift = (const double *)shift.data;
    b->capacity = slots > WIDE_SLOTS ? MOST_ROWS / 4 : MOST_ROWS;
    b->stride = b->capacity + MOST_LANES; /* a power of two would crowd a few sets of the cache */
    const Size lines = slots * (b->capacity / 8 + 2);
    const char **first = allocate(call, lines, sizeof(char *));
    if (!first) return 0;
    b->ahead = (Lines){first, first, first, first + lines};
    return (b->loads = read_each(call, loads, read_load, slots, sizeof(Load), &b->n_loads)) &&
           (b->lookups = read_each(call, lookups, read_lookup, slots, sizeof(Lookup), &b->n_lookups)) &&
           (b->products = read_each(call, products, read_product, slots, sizeof(Product), &b->n_products)) &&
           (b->coded = read_each(call, coded, read_coded, slots, sizeof(Coded), &b->n_coded)) &&
           (b->tile = allocate(call, slots * b->stride, sizeof(double))) &&
           (b->panel = allocate(call, (PANEL + 2) * b->stride, sizeof(double)));
}

/* Whether a row of `tables` has `before` numbers and then those of the coded terms. */
static int holds_tables(const Block *b, Matrix tables, double before) {
    double total = before, cells = 0; /* doubles cannot overflow */
    for (Size k = 0; k < b->n_coded; cells += b->coded[k++].size)
        total += b->coded[k].size * (b->width + 1 + cells);
    return require(total == (double)tables.columns, "the tables have the wrong size");
}

/* The functions -------------------------------------------------------------------------------- */

#define RUN(function, ...)                              \
    do {                                                \
        Py_BEGIN_ALLOW_THREADS                          \
        call.loops->function(&call.block, __VA_ARGS__); \
        Py_END_ALLOW_THREADS                            \
    } while (0)

static PyObject *fill(PyObject *Py_UNUSED(module), PyObject *args) {
    Call call = {0};
    PyObject *steps, *result;
    Matrix out;
    if (unpack(args, "OO", &steps, &result) && read_block(&call, steps) &&
        read_matrix(&call, result, OUT, call.block.width, call.block.count, &out))
        RUN(fill, out);
    return finish(&call);
}

static PyObject *times(PyObject *Py_UNUSED(module), PyObject *args) {
    Call call = {0};
    PyObject *steps, *matrix, *result;
    Matrix transposed, out;
    if (unpack(args, "OOO", &steps, &matrix, &result) && read_block(&call, steps) &&
        read_matrix(&call, matrix, IN, ANY, call.block.width, &transposed) &&
        read_matrix(&call, result, OUT, transposed.rows, call.block.count, &out))
        RUN(times, transposed, out);
    return finish(&call);
}

static PyObject *squares(PyObject *Py_UNUSED(module), PyObject *args) {
    Call call = {0};
    PyObject *steps, *matrix, *weighting, *forms, *result;
    Matrix transposed, weights, tables, out;
    if (unpack(args, "OOOOO", &steps, &matrix, &weighting, &forms, &result) &&
        read_block(&call, steps) &&
        read_matrix(&call, matrix, IN, ANY, call.block.width, &transposed) &&
        read_matrix(&call, weighting, IN, ANY, transposed.rows, &weights) &&
        read_matrix(&call, forms, IN, weights.rows, ANY, &tables) &&
        holds_tables(&call.block, tables, 0) &&
        read_matrix(&call, result, OUT, weights.rows, call.block.count, &out))
        RUN(squares, transposed, weights, tables, out);
    return finish(&call);
}

static PyObject *lengths(PyObject *Py_UNUSED(module), PyObject *args) {
    Call call = {0};
    PyObject *steps, *result;
    Size columns;
    Matrix out;
    if (unpack(args, "OnO", &steps, &columns, &result) && read_block(&call, steps) &&
        within(0, columns, call.block.width) &&
        read_vector(&call, result, OUT, F64, call.block.count, &out))
        RUN(lengths, columns, row(out, 0));
    return finish(&call);
}

static PyObject *transposed_times(PyObject *Py_UNUSED(module), PyObject *args) {
    Call call = {0};
    PyObject *steps, *given, *result;
    Matrix vector, out;
    if (unpack(args, "OOO", &steps, &given, &result) && read_block(&call, steps) &&
        read_vector(&call, given, IN, F64, call.block.count, &vector) &&
        read_vector(&call, result, OUT, F64, call.block.width, &out))
        RUN(transposed_times, row(vector, 0), row(out, 0));
    return finish(&call);
}

static int read_weights(Call *call, PyObject *item, Size Py_UNUSED(slots), void *place) {
    Matrix weights = {0};
    if (item != Py_None && !read_vector(call, item, IN, F64, call->block.count, &weights)) return 0;
    *(const double **)place = (const double *)weights.data;
    return 1;
}

static PyObject *grams(PyObject *Py_UNUSED(module), PyObject *args) {
    Call call = {0};
    const Block *b = &call.block;
    PyObject *steps, *given, *lines, *result;
    const double **weights;
    double *sums;
    Size count;
    Matrix line, out;
    if (unpack(args, "OO!OO", &steps, &PyTuple_Type, &given, &lines, &result) &&
        read_block(&call, steps) && read_matrix(&call, lines, IN, ANY, b->width, &line) &&
        require(line.rows <= 1, "a matrix has the wrong shape") &&
        (weights = read_each(&call, given, read_weights, 0, sizeof(double *), &count)) &&
        read_matrix(&call, result, OUT, count, ANY, &out) &&
        holds_tables(b, out, (double)b->width * b->width) &&
        (sums = allocate(&call, count * sizeof(double), gram_sums(b->width))))
        RUN(grams, weights, line, sums, out);
    return finish(&call);
}

static PyObject *exponentials(PyObject *Py_UNUSED(module), PyObject *args) {
    Call call = {0};
    PyObject *given, *result;
    Size set;
    Matrix in, out;
    if (unpack(args, "nOO", &set, &given, &result) && choose_loops(&call, set) &&
        read_vector(&call, given, IN, F64, ANY, &in) &&
        read_vector(&call, result, OUT, F64, in.rows, &out)) {
        Py_BEGIN_ALLOW_THREADS
        call.loops->exp(row(in, 0), row(out, 0), in.rows);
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
    {"fill", fill, METH_VARARGS, NULL},
    {"times", times, METH_VARARGS, NULL},
    {"squares", squares, METH_VARARGS, NULL},
    {"lengths", lengths, METH_VARARGS, NULL},
    {"transposed_times", transposed_times, METH_VARARGS, NULL},
    {"grams", grams, METH_VARARGS, NULL},
    {"exp", exponentials, METH_VARARGS, NULL},
    {"instruction_sets", instruction_sets, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = functions};

PyMODINIT_FUNC PyInit__kernel(void) {
    find_instruction_sets();
    return PyModuleDef_Init(&definition);
}
