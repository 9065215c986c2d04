/* Takes a store's records apart. See tests/reference_kernel/records.py. */
#include "binding.h"

#define HEADER_SIZE 18
#define DELTA_HEADER_SIZE 20

typedef struct {
    so_span anchors;
    size_t body_start, body_end, plain_size, ops_size;
    bool is_delta;
    uint64_t base;
} fields;

/* All zeros unless the sizes in its header agree. */
static fields parse(so_span record) {
    if (record.size <= HEADER_SIZE)
        return (fields){0};
    uint64_t sizes = so_load(record.bytes + 8);
    size_t size = (uint32_t)sizes, body_size = sizes >> 32;
    size_t start = HEADER_SIZE + 8 * (size_t)(record.bytes[16] | record.bytes[17] << 8);
    if (start >= record.size || record.size - start != body_size || body_size > size || size > SO_MAX_BLOCK)
        return (fields){0};
    fields it = {{record.bytes + HEADER_SIZE, start - HEADER_SIZE}, start, record.size, size, 0, false, 0};
    const uint8_t *body = record.bytes + start;
    if (body_size >= DELTA_HEADER_SIZE && body_size < size && !memcmp(body, "dlta", 4)) {
        uint64_t parts = so_load(body + 12), plain_size = (uint32_t)parts + (parts >> 32);
        it.is_delta = true;
        it.base = so_load(body + 4);
        it.ops_size = (uint32_t)parts;
        it.body_start += DELTA_HEADER_SIZE;
        it.plain_size = plain_size < size ? plain_size : size;
    }
    return it;
}

static FUNCTION(parse_records) {
    PyObject *list;
    if (!PyArg_ParseTuple(args, "O!", &PyList_Type, &list))
        return NULL;
    PyObject *anchors = PyList_New(0), *bodies = PyList_New(0), *sizes = PyList_New(0);
    PyObject *deltas = PyList_New(0);
    for (Py_ssize_t i = 0; anchors && bodies && sizes && deltas && i < PyList_Size(list); i++) {
        PyObject *view = PyMemoryView_FromObject(PyList_GetItem(list, i));
        Py_buffer record;
        if (!view || PyObject_GetBuffer(view, &record, PyBUF_SIMPLE) < 0) {
            Py_XDECREF(view);
            Py_CLEAR(bodies);
            break;
        }
        fields it = parse(span_of(&record));
        append(&anchors, PyBytes_FromStringAndSize((const char *)it.anchors.bytes, (Py_ssize_t)it.anchors.size));
        PyBuffer_Release(&record);
        append(&bodies, PySequence_GetSlice(view, (Py_ssize_t)it.body_start, (Py_ssize_t)it.body_end));
        append(&sizes, PyLong_FromSize_t(it.plain_size));
        if (it.is_delta)
            append(&deltas, Py_BuildValue("nKn", i, (unsigned long long)it.base, (Py_ssize_t)it.ops_size));
        Py_DECREF(view);
    }
    return Py_BuildValue("NNNN", anchors, bodies, sizes, deltas);
}

PyMethodDef record_methods[] = {
    {"parse_records", parse_records, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
