/* The module, and the functions that need no arena. */
#include "binding.h"

typedef struct {
    size_t count;
    Py_buffer buffers[SO_MAX_SOURCES];
    so_span spans[SO_MAX_SOURCES];
} sources;

/* Whether or not it succeeds, the caller releases them. */
static bool hold_sources(PyObject *tuple, sources *held) {
    held->count = 0;
    if (PyTuple_Size(tuple) > SO_MAX_SOURCES)
        return refuse("too many sources");
    for (Py_ssize_t i = 0; i < PyTuple_Size(tuple); i++) {
        if (PyObject_GetBuffer(PyTuple_GetItem(tuple, i), held->buffers + i, PyBUF_SIMPLE) < 0)
            return false;
        held->spans[held->count++] = span_of(held->buffers + i);
        if (held->spans[i].size > SO_MAX_BLOCK)
            return refuse("a source is larger than a block");
    }
    return true;
}

static void release_sources(sources *held) {
    while (held->count)
        PyBuffer_Release(held->buffers + --held->count);
}

static FUNCTION(scan) {
    Py_buffer data;
    Py_ssize_t start;
    int vector = 1;
    if (!PyArg_ParseTuple(args, "y*n|p", &data, &start, &vector))
        return NULL;
    so_scanned out;
    size_t from = start < 0 ? 0 : (size_t)start;
    WITHOUT_GIL(data.len - (Py_ssize_t)from, so_scan(span_of(&data), from, vector, &out));
    PyBuffer_Release(&data);
    return Py_BuildValue("ny#", (Py_ssize_t)out.cut, out.anchors, (Py_ssize_t)out.anchor_count * 8);
}

static PyObject *match_spans(so_span target, const sources *from, Py_ssize_t offset) {
    if (target.size > SO_MAX_BLOCK || offset < 0 || offset > SO_MAX_SOURCES * SO_MAX_BLOCK)
        return refuse("the target or offset is too large");
    so_delta out;
    bool done;
    WITHOUT_GIL(target.size, done = so_match(target, from->spans, from->count, (size_t)offset, &out));
    if (!done)
        return PyErr_NoMemory();
    PyObject *result = Py_BuildValue(
        "y#y#y#nn", out.ops, (Py_ssize_t)out.ops_size, out.literals, (Py_ssize_t)out.literals_size,
        out.used, (Py_ssize_t)out.used_count, (Py_ssize_t)out.end_source,
        (Py_ssize_t)out.end_offset);
    free(out.memory);
    return result;
}

static FUNCTION(match) {
    Py_buffer target;
    PyObject *tuple;
    sources held;
    Py_ssize_t offset;
    if (!PyArg_ParseTuple(args, "y*O!n", &target, &PyTuple_Type, &tuple, &offset))
        return NULL;
    PyObject *result = hold_sources(tuple, &held) ? match_spans(span_of(&target), &held, offset) : NULL;
    release_sources(&held);
    PyBuffer_Release(&target);
    return result;
}

static FUNCTION(measure) {
    Py_buffer ops;
    if (!PyArg_ParseTuple(args, "y*", &ops))
        return NULL;
    size_t size, literals;
    bool valid = so_measure(span_of(&ops), &size, &literals);
    PyBuffer_Release(&ops);
    if (!valid)
        return refuse("malformed delta");
    return Py_BuildValue("nn", (Py_ssize_t)size, (Py_ssize_t)literals);
}

static PyObject *patch_spans(so_span ops, so_span literals, const sources *from) {
    size_t size, literals_size;
    if (!so_measure(ops, &size, &literals_size))
        return refuse("malformed delta");
    PyObject *result = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size);
    if (!result)
        return NULL;
    /* Copying a block takes less time than handing the GIL over. */
    if (so_patch(ops, literals, from->spans, from->count, (uint8_t *)PyBytes_AsString(result), size))
        return result;
    Py_DECREF(result);
    return refuse("the delta does not fit its sources");
}

static FUNCTION(patch) {
    Py_buffer ops, literals;
    PyObject *tuple;
    sources held;
    if (!PyArg_ParseTuple(args, "y*y*O!", &ops, &literals, &PyTuple_Type, &tuple))
        return NULL;
    PyObject *result =
        hold_sources(tuple, &held) ? patch_spans(span_of(&ops), span_of(&literals), &held) : NULL;
    release_sources(&held);
    PyBuffer_Release(&ops);
    PyBuffer_Release(&literals);
    return result;
}

static FUNCTION(rebase) {
    Py_buffer target, ops, source_ops;
    if (!PyArg_ParseTuple(args, "y*y*y*", &target, &ops, &source_ops))
        return NULL;
    so_delta out = {0};
    PyObject *result = NULL;
    if (target.len > SO_MAX_BLOCK || source_ops.len > SO_MAX_BLOCK)
        refuse("the target or the ops are larger than a block");
    else if (!so_rebase(span_of(&target), span_of(&ops), span_of(&source_ops), &out))
        PyErr_NoMemory();
    else
        result = Py_BuildValue("y#y#", out.ops, (Py_ssize_t)out.ops_size, out.literals,
                               (Py_ssize_t)out.literals_size);
    free(out.memory);
    PyBuffer_Release(&target);
    PyBuffer_Release(&ops);
    PyBuffer_Release(&source_ops);
    return result;
}

static FUNCTION(blank) {
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "n", &size))
        return NULL;
    return size < 0 ? refuse("negative count") : PyByteArray_FromStringAndSize(NULL, size);
}

static PyObject *scan_method(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args)) {
    return PyUnicode_FromString(so_has_vector_scan() ? "ssse3" : "portable");
}

static PyMethodDef methods[] = {
    {"scan", scan, METH_VARARGS, NULL},
    {"match", match, METH_VARARGS, NULL},
    {"measure", measure, METH_VARARGS, NULL},
    {"patch", patch, METH_VARARGS, NULL},
    {"rebase", rebase, METH_VARARGS, NULL},
    {"blank", blank, METH_VARARGS, NULL},
    {"scan_method", scan_method, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "_native",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddFunctions(module, arena_methods) < 0 ||
                   PyModule_AddFunctions(module, hint_methods) < 0 ||
                   PyModule_AddFunctions(module, frame_methods) < 0 ||
                   PyModule_AddFunctions(module, record_methods) < 0 ||
                   PyModule_AddFunctions(module, deflate_methods) < 0 ||
                   PyModule_AddFunctions(module, signature_methods) < 0))
        Py_CLEAR(module);
    return module;
}
