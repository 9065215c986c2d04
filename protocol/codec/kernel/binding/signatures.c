/* Signing, and the search for signed pieces. */
#include "binding.h"

static FUNCTION(sign) {
    Py_buffer block;
    if (!PyArg_ParseTuple(args, "y*", &block))
        return NULL;
    uint8_t out[SO_SIGNATURE_SIZE * SO_MAX_COPIES];
    size_t size = (size_t)block.len;
    if (size <= SO_MAX_BLOCK)
        WITHOUT_GIL(size, so_sign(span_of(&block), out));
    PyBuffer_Release(&block);
    if (size > SO_MAX_BLOCK)
        return refuse("it is larger than a block");
    return PyBytes_FromStringAndSize((char *)out, (Py_ssize_t)(SO_SIGNATURE_SIZE * so_piece_count(size)));
}

/* `blocks` is a tuple, so nothing in it can go while the GIL is away. */
static so_search *search_for(PyObject *blocks) {
    so_signed read[SO_MAX_SIGNED];
    Py_ssize_t count = PyTuple_Size(blocks), size, length;
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *block = PyTuple_GetItem(blocks, i), *signatures;
        char *bytes;
        if (!PyTuple_Check(block))
            return refuse("a signed block is a tuple"), NULL;
        if (!PyArg_ParseTuple(block, "nS", &size, &signatures) ||
            PyBytes_AsStringAndSize(signatures, &bytes, &length) < 0)
            return NULL;
        if (size < 0 || size > SO_MAX_BLOCK ||
            (size_t)length != SO_SIGNATURE_SIZE * so_piece_count((size_t)size))
            return refuse("the signatures do not fit their block"), NULL;
        read[i] = (so_signed){(size_t)size, (const uint8_t *)bytes};
    }
    so_search *search;
    WITHOUT_GIL(WORTH_THE_GIL, search = so_new_search(read, (size_t)count));
    if (!search)
        PyErr_NoMemory();
    return search;
}

static PyObject *copies_in(const so_search *search, PyObject *object) {
    Py_buffer target;
    if (PyObject_GetBuffer(object, &target, PyBUF_SIMPLE) < 0)
        return NULL;
    so_copy copies[SO_MAX_COPIES];
    size_t size = (size_t)target.len, count = 0;
    if (size <= SO_MAX_BLOCK)
        WITHOUT_GIL(size, count = so_find_signed(search, span_of(&target), copies));
    PyBuffer_Release(&target);
    PyObject *list = size <= SO_MAX_BLOCK ? PyList_New(0) : refuse("it is larger than a block");
    for (const so_copy *it = copies; list && it < copies + count; it++)
        append(&list, Py_BuildValue("nnnn", (Py_ssize_t)it->at, (Py_ssize_t)it->size,
                                    (Py_ssize_t)it->block, (Py_ssize_t)it->start));
    return list;
}

static FUNCTION(find_signed) {
    PyObject *target_list, *block_list, *result = NULL;
    if (!PyArg_ParseTuple(args, "O!O!", &PyList_Type, &target_list, &PyList_Type, &block_list))
        return NULL;
    if (PyList_Size(target_list) > SO_MAX_SEGMENTS || PyList_Size(block_list) > SO_MAX_SIGNED)
        return refuse("too many targets or blocks");
    PyObject *targets = PyList_AsTuple(target_list), *blocks = targets ? PyList_AsTuple(block_list) : NULL;
    so_search *search = blocks ? search_for(blocks) : NULL;
    if (search)
        result = PyList_New(0);
    for (Py_ssize_t i = 0; result && i < PyTuple_Size(targets); i++)
        append(&result, copies_in(search, PyTuple_GetItem(targets, i)));
    free(search);
    Py_XDECREF(targets);
    Py_XDECREF(blocks);
    return result;
}

PyMethodDef signature_methods[] = {
    {"sign", sign, METH_VARARGS, NULL},
    {"find_signed", find_signed, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
