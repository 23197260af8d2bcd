/* CRC-16/Modbus, LRC and BCC over any buffer, in place. portable.py is the Python twin. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>

/* Takes `size` more bytes into a running checksum. */
typedef unsigned (*Step)(unsigned state, const uint8_t *bytes, Py_ssize_t size);

/* crc_table[n][b] is the CRC of byte b followed by n zeros, so four bytes go in at a time. */
static uint16_t crc_table[4][256];

static unsigned crc_step(unsigned crc, const uint8_t *bytes, Py_ssize_t size) {
    for (; size >= 4; size -= 4, bytes += 4)
        crc = crc_table[3][(crc ^ bytes[0]) & 0xFF] ^ crc_table[2][(crc >> 8) ^ bytes[1]] ^
              crc_table[1][bytes[2]] ^ crc_table[0][bytes[3]];
    for (; size > 0; size--, bytes++)
        crc = (crc >> 8) ^ crc_table[0][(crc ^ *bytes) & 0xFF];
    return crc;
}

static unsigned sum_step(unsigned sum, const uint8_t *bytes, Py_ssize_t size) {
    for (Py_ssize_t i = 0; i < size; i++) sum += bytes[i];
    return sum & 0xFF;
}

static unsigned lrc_step(unsigned lrc, const uint8_t *bytes, Py_ssize_t size) {
    return (lrc - sum_step(0, bytes, size)) & 0xFF;
}

static unsigned xor_step(unsigned bits, const uint8_t *bytes, Py_ssize_t size) {
    for (Py_ssize_t i = 0; i < size; i++) bits ^= bytes[i];
    return bits;
}

/* Visits the items of a buffer with gaps, such as memoryview(data)[::2], in order. */
static unsigned walk(Step step, unsigned state, const Py_buffer *view, const uint8_t *at, int axis) {
    if (axis == view->ndim) return step(state, at, view->itemsize);
    for (Py_ssize_t i = 0; i < view->shape[axis]; i++)
        state = walk(step, state, view, at + i * view->strides[axis], axis + 1);
    return state;
}

static PyObject *checksum(Step step, unsigned state, PyObject *data) {
    Py_buffer view;
    if (PyObject_GetBuffer(data, &view, PyBUF_STRIDED_RO) < 0) return NULL;
    state = PyBuffer_IsContiguous(&view, 'C') ? step(state, view.buf, view.len)
                                              : walk(step, state, &view, view.buf, 0);
    PyBuffer_Release(&view);
    return PyLong_FromUnsignedLong(state);
}

static PyObject *crc16(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    if (count < 1 || count > 2)
        return PyErr_Format(PyExc_TypeError, "crc16 takes a buffer and an optional seed");
    int overflow;
    long seed = count == 2 ? PyLong_AsLongAndOverflow(args[1], &overflow) : 0xFFFF;
    if (seed < 0 || seed > 0xFFFF) {
        if (PyErr_Occurred()) return NULL;
        return PyErr_Format(PyExc_ValueError, "the seed must be from 0 to 65535");
    }
    return checksum(crc_step, (unsigned)seed, args[0]);
}

static PyObject *lrc(PyObject *module, PyObject *data) { return checksum(lrc_step, 0, data); }
static PyObject *bcc_sum(PyObject *module, PyObject *data) { return checksum(sum_step, 0, data); }
static PyObject *bcc_xor(PyObject *module, PyObject *data) { return checksum(xor_step, 0, data); }

static PyMethodDef methods[] = {
    {"crc16", (PyCFunction)(void (*)(void))crc16, METH_FASTCALL, "CRC-16/Modbus of a buffer."},
    {"lrc", lrc, METH_O, "The byte that brings the sum to zero."},
    {"bcc_sum", bcc_sum, METH_O, "The low byte of the sum of the bytes."},
    {"bcc_xor", bcc_xor, METH_O, "The exclusive or of the bytes."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    for (unsigned byte = 0; byte < 256; byte++) {
        unsigned crc = byte;
        for (int zeros = 0; zeros < 4; zeros++) {
            for (int bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >> 1) ^ 0xA001 : crc >> 1;
            crc_table[zeros][byte] = (uint16_t)crc;
        }
    }
    return PyModuleDef_Init(&definition);
}
