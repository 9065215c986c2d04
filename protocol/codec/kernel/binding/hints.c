/* The hints: which block has an anchor, and which came after a block. No Python object is made
 * while the arena's lock is held. */
#include "binding.h"

static FUNCTION(put_hints) {
    so_blocks blocks;
    Py_buffer anchors;
    unsigned long long name;
    if (!PyArg_ParseTuple(args, "O&y*K", read_blocks, &blocks, &anchors, &name))
        return NULL;
    so_write_lock(blocks.arena);
    so_put_hints(&blocks, span_of(&anchors), name);
    so_unlock(blocks.arena);
    PyBuffer_Release(&anchors);
    Py_RETURN_NONE;
}

static FUNCTION(get_hints) {
    so_blocks blocks;
    Py_buffer anchors;
    if (!PyArg_ParseTuple(args, "O&y*", read_blocks, &blocks, &anchors))
        return NULL;
    size_t count = 0;
    uint64_t *names = malloc((size_t)anchors.len + 8);
    so_read_lock(blocks.arena);
    for (Py_ssize_t at = 0; names && at + 8 <= anchors.len; at += 8)
        count += so_hint(&blocks, so_load((uint8_t *)anchors.buf + at), names + count);
    so_unlock(blocks.arena);
    PyBuffer_Release(&anchors);
    PyObject *list = names ? list_of(names, count) : PyErr_NoMemory();
    free(names);
    return list;
}

static FUNCTION(successor) {
    so_blocks blocks;
    unsigned long long name;
    uint64_t next;
    if (!PyArg_ParseTuple(args, "O&K", read_blocks, &blocks, &name))
        return NULL;
    so_read_lock(blocks.arena);
    bool known = so_successor(&blocks, name, &next);
    so_unlock(blocks.arena);
    return known ? PyLong_FromUnsignedLongLong(next) : Py_NewRef(Py_None);
}

static FUNCTION(follow) {
    so_blocks blocks;
    unsigned long long previous;
    PyObject *names;
    if (!PyArg_ParseTuple(args, "O&KO!", read_blocks, &blocks, &previous, &PyList_Type, &names))
        return NULL;
    PyObject *news = PyList_New(0);
    for (Py_ssize_t i = 0; news && i < PyList_Size(names); i++) {
        uint64_t name;
        if (!read_name(PyList_GetItem(names, i), &name)) {
            Py_CLEAR(news);
            break;
        }
        so_write_lock(blocks.arena);
        bool is_news = so_follow(&blocks, previous, name);
        so_unlock(blocks.arena);
        if (is_news)
            append(&news, Py_BuildValue("KK", previous, (unsigned long long)name));
        previous = name;
    }
    return news;
}

static FUNCTION(successors) {
    so_blocks blocks;
    PyObject *names;
    if (!PyArg_ParseTuple(args, "O&O!", read_blocks, &blocks, &PyList_Type, &names))
        return NULL;
    PyObject *known = PyDict_New();
    for (Py_ssize_t i = 0; known && i < PyList_Size(names); i++) {
        uint64_t name, next;
        if (!read_name(PyList_GetItem(names, i), &name)) {
            Py_CLEAR(known);
            break;
        }
        so_read_lock(blocks.arena);
        bool has_one = so_successor(&blocks, name, &next);
        so_unlock(blocks.arena);
        PyObject *value = has_one ? PyLong_FromUnsignedLongLong(next) : NULL;
        if (has_one && (!value || PyDict_SetItem(known, PyList_GetItem(names, i), value) < 0))
            Py_CLEAR(known);
        Py_XDECREF(value);
    }
    return known;
}

static FUNCTION(suggest_successors) {
    so_blocks blocks;
    PyObject *pairs, *key, *value;
    if (!PyArg_ParseTuple(args, "O&O!", read_blocks, &blocks, &PyDict_Type, &pairs))
        return NULL;
    for (Py_ssize_t at = 0; PyDict_Next(pairs, &at, &key, &value);) {
        uint64_t name, next, known;
        if (!read_name(key, &name) || !read_name(value, &next))
            return NULL;
        so_write_lock(blocks.arena);
        if (!so_successor(&blocks, name, &known))
            so_follow(&blocks, name, next);
        so_unlock(blocks.arena);
    }
    Py_RETURN_NONE;
}

/* One block's. Returns how many, or -1 with an error set. */
static Py_ssize_t read_anchors(PyObject *object, uint64_t anchors[SO_MAX_ANCHORS]) {
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(object, &bytes, &size) < 0)
        return -1;
    Py_ssize_t count = size / 8 < SO_MAX_ANCHORS ? size / 8 : SO_MAX_ANCHORS;
    for (Py_ssize_t i = 0; i < count; i++)
        anchors[i] = so_load((const uint8_t *)bytes + 8 * i);
    return count;
}

/* A name, or else the anchors of a segment. False with an error set. */
static bool take_step(const so_blocks *blocks, PyObject *step, bool is_new, so_leads *leads,
                      so_guess *guess) {
    if (PyLong_Check(step)) {
        if (!read_name(step, leads->names))
            return false;
        guess->sources[0] = leads->names[0];
        guess->source_count = leads->count = 1;
        guess->unfollowed_count = 0;
        guess->is_explained = true;
        return true;
    }
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(step, &bytes, &size) < 0)
        return false;
    so_guess_sources(blocks, (so_span){(uint8_t *)bytes, (size_t)size}, is_new, leads, guess);
    return true;
}

static FUNCTION(guess_sources) {
    so_blocks blocks;
    PyObject *course;
    int is_new;
    if (!PyArg_ParseTuple(args, "O&O!p", read_blocks, &blocks, &PyList_Type, &course, &is_new))
        return NULL;
    PyObject *sources = PyList_New(0), *unfollowed = PyList_New(0), *unexplained = PyList_New(0);
    so_leads leads = {0};
    for (Py_ssize_t i = 0; sources && unfollowed && unexplained && i < PyList_Size(course); i++) {
        so_guess guess;
        if (!take_step(&blocks, PyList_GetItem(course, i), is_new, &leads, &guess)) {
            Py_CLEAR(sources);
            break;
        }
        append_all(&sources, guess.sources, guess.source_count);
        append_all(&unfollowed, guess.unfollowed, guess.unfollowed_count);
        if (!guess.is_explained)
            append(&unexplained, PyBytes_FromStringAndSize((const char *)guess.unknown,
                                                           8 * (Py_ssize_t)guess.unknown_count));
    }
    return Py_BuildValue("NNN", sources, unfollowed, unexplained);
}

static FUNCTION(smallest_anchors) {
    PyObject *list;
    Py_ssize_t fewest, one_in;
    if (!PyArg_ParseTuple(args, "O!nn", &PyList_Type, &list, &fewest, &one_in))
        return NULL;
    if (one_in < 1)
        return refuse("the share is out of range");
    PyObject *result = PyList_New(0);
    for (Py_ssize_t place = 0; result && place < PyList_Size(list); place++) {
        uint64_t anchors[SO_MAX_ANCHORS];
        Py_ssize_t count = read_anchors(PyList_GetItem(list, place), anchors), done = 0;
        for (; done < count && (done < fewest || done < count / one_in); done++) {
            Py_ssize_t least = done;
            for (Py_ssize_t i = done + 1; i < count; i++)
                least = anchors[i] < anchors[least] ? i : least;
            uint64_t anchor = anchors[least];
            if (anchor >= SO_KEYED_BELOW)
                break;
            anchors[least] = anchors[done];
            anchors[done] = anchor;
        }
        append(&result, count < 0 ? NULL : list_of(anchors, (size_t)done));
    }
    return result;
}

PyMethodDef hint_methods[] = {
    {"put_hints", put_hints, METH_VARARGS, NULL},
    {"get_hints", get_hints, METH_VARARGS, NULL},
    {"successor", successor, METH_VARARGS, NULL},
    {"follow", follow, METH_VARARGS, NULL},
    {"successors", successors, METH_VARARGS, NULL},
    {"suggest_successors", suggest_successors, METH_VARARGS, NULL},
    {"guess_sources", guess_sources, METH_VARARGS, NULL},
    {"smallest_anchors", smallest_anchors, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
