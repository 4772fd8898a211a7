/* Number the distinct values of short text, such as codes and ids, by hashing two words of each.
 * _short_text.pyi describes the function. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { LONGEST = 15, BITS = 16, SLOTS = 1 << BITS, MOST = SLOTS / 2, MOST_PROBES = 64 };

typedef struct {
    uint64_t low, high, code; /* the code counts from 1, so that 0 marks an empty slot */
} Slot;

/* For masks. A key holds a value's bytes, then zeros, and in its last byte the value's length. */
static const unsigned char ONES[32] = {255, 255, 255, 255, 255, 255, 255, 255,
                                       255, 255, 255, 255, 255, 255, 255, 255};

static inline int64_t offset_at(const char *offsets, int wide, Py_ssize_t row) {
    int64_t large;
    int32_t small;
    if (wide) return memcpy(&large, offsets + 8 * row, 8), large;
    return memcpy(&small, offsets + 4 * row, 4), small;
}

static Py_ssize_t run(const char *offsets, int wide, const char *text, int64_t size, int32_t *codes,
                      Py_ssize_t rows, Slot *slots, Py_ssize_t count) {
    for (Py_ssize_t row = 0; row < rows; row++) {
        int64_t start = offset_at(offsets, wide, row), stop = offset_at(offsets, wide, row + 1);
        if (start < 0 || stop < start || stop > size || stop - start > LONGEST) return -1;
        uint64_t key[2] = {0, 0}, mask[2], length = stop - start, last;
        if (start + 16 <= size) memcpy(key, text + start, 16);
        else if (length) memcpy(key, text + start, length);
        memcpy(mask, ONES + 16 - length, 16);
        memcpy(&last, ONES + 9, 8); /* all but the last byte, whatever the byte order */
        uint64_t low = key[0] & mask[0];
        uint64_t high = (key[1] & mask[1]) | (length * 0x0101010101010101u & ~last);
        uint64_t mixed = low * 0x9E3779B97F4A7C15u ^ high * 0xC2B2AE3D27D4EB4Fu;
        size_t place = (mixed ^ mixed >> 32) * 0x9E3779B97F4A7C15u >> (64 - BITS);
        for (int probes = 0; slots[place].low != low || slots[place].high != high || !slots[place].code;) {
            if (!slots[place].code) {
                if (count == MOST) return -1;
                slots[place] = (Slot){low, high, ++count};
            } else if (++probes > MOST_PROBES) {
                return -1;
            } else {
                place = (place + 1) % SLOTS;
            }
        }
        codes[row] = (int32_t)(slots[place].code - 1);
    }
    return count;
}

static PyObject *encode(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer offsets, text, codes, table;
    Py_ssize_t count;
    int wide;
    if (!PyArg_ParseTuple(args, "y*py*w*w*n", &offsets, &wide, &text, &codes, &table, &count)) return NULL;
    Py_ssize_t rows = codes.len / 4;
    int sound = offsets.len >= (rows + 1) * (wide ? 8 : 4) && table.len == SLOTS * sizeof(Slot) &&
                (uintptr_t)table.buf % 8 == 0 && (uintptr_t)codes.buf % 4 == 0 && 0 <= count && count <= MOST;
    if (sound) {
        Py_BEGIN_ALLOW_THREADS
        count = run(offsets.buf, wide, text.buf, text.len, codes.buf, rows, table.buf, count);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&offsets), PyBuffer_Release(&text), PyBuffer_Release(&codes), PyBuffer_Release(&table);
    return sound ? PyLong_FromSsize_t(count) : PyErr_Format(PyExc_ValueError, "the buffers do not match");
}

static PyMethodDef functions[] = {{"encode", encode, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_short_text", .m_methods = functions};

PyMODINIT_FUNC PyInit__short_text(void) { return PyModuleDef_Init(&definition); }
