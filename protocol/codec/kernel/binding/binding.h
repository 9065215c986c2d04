/* The kernel as a Python module, on the stable ABI. These files only convert, check and call. */
#ifndef SENDONCE_BINDING_H
#define SENDONCE_BINDING_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>

#include "../arena.h"

/* Below this many bytes, handing the GIL over costs more than the work. */
#define WORTH_THE_GIL (16 * 1024)

#define WITHOUT_GIL(size, statement)                                                               \
    do {                                                                                           \
        PyThreadState *thread = (size) >= WORTH_THE_GIL ? PyEval_SaveThread() : NULL;              \
        statement;                                                                                 \
        if (thread)                                                                                \
            PyEval_RestoreThread(thread);                                                          \
    } while (0)

#define FUNCTION(name) PyObject *name(PyObject *Py_UNUSED(module), PyObject *args)

static inline so_span span_of(const Py_buffer *buffer) {
    return (so_span){buffer->buf, (size_t)buffer->len};
}

static inline PyObject *refuse(const char *why) {
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

/* Takes over `item`, which may be NULL with an error set. On failure the list is let go. */
static inline void append(PyObject **list, PyObject *item) {
    if (!*list || !item || PyList_Append(*list, item) < 0)
        Py_CLEAR(*list);
    Py_XDECREF(item);
}

static inline void append_all(PyObject **list, const uint64_t *names, size_t count) {
    for (size_t i = 0; *list && i < count; i++)
        append(list, PyLong_FromUnsignedLongLong(names[i]));
}

static inline PyObject *list_of(const uint64_t *names, size_t count) {
    PyObject *list = PyList_New(0);
    append_all(&list, names, count);
    return list;
}

static inline bool read_name(PyObject *number, uint64_t *name) {
    *name = PyLong_AsUnsignedLongLong(number);
    return *name != UINT64_MAX || !PyErr_Occurred();
}

/* A converter for "O&": a `Space` to so_blocks. */
int read_blocks(PyObject *tuple, void *blocks);

extern PyMethodDef arena_methods[], hint_methods[], frame_methods[];
extern PyMethodDef record_methods[], deflate_methods[], signature_methods[];

#endif
