/* An arena, and single blocks in it. No Python object is made while its lock is held. */
#include "binding.h"

#include <sys/mman.h>

#define CAPSULE "sendonce.arena"

typedef struct {
    so_arena arena;
    void *memory;
    size_t size;
} mapped_arena;

static void free_arena(PyObject *capsule) {
    mapped_arena *mapped = PyCapsule_GetPointer(capsule, CAPSULE);
    so_arena_close(&mapped->arena);
    munmap(mapped->memory, mapped->size);
    free(mapped);
}

static FUNCTION(new_arena) {
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "n", &size))
        return NULL;
    if (size < 0)
        return refuse("negative size");
    mapped_arena *mapped = malloc(sizeof *mapped);
    if (!mapped)
        return PyErr_NoMemory();
    mapped->size = so_arena_memory((size_t)size);
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    mapped->memory = mmap(NULL, mapped->size, PROT_READ | PROT_WRITE, flags, -1, 0);
#ifdef MADV_HUGEPAGE
    /* Filling it would otherwise take a page fault for every 4 KiB. */
    if (mapped->memory != MAP_FAILED)
        madvise(mapped->memory, mapped->size, MADV_HUGEPAGE);
#endif
    PyObject *capsule = NULL;
    if (mapped->memory != MAP_FAILED && so_arena_open(&mapped->arena, mapped->memory, (size_t)size))
        capsule = PyCapsule_New(mapped, CAPSULE, free_arena);
    if (capsule)
        return capsule;
    if (mapped->memory != MAP_FAILED)
        munmap(mapped->memory, mapped->size);
    free(mapped);
    return PyErr_NoMemory();
}

int read_blocks(PyObject *tuple, void *address) {
    so_blocks *blocks = address;
    PyObject *capsule;
    unsigned long long space, seed;
    if (!PyTuple_Check(tuple)) {
        PyErr_SetString(PyExc_TypeError, "blocks must be a tuple");
        return 0;
    }
    if (!PyArg_ParseTuple(tuple, "OKddKp", &capsule, &space, &blocks->now, &blocks->refresh_before,
                          &seed, &blocks->has_store))
        return 0;
    blocks->space = space;
    blocks->seed = seed;
    blocks->arena = PyCapsule_GetPointer(capsule, CAPSULE);
    return blocks->arena != NULL;
}

static FUNCTION(arena_counts) {
    PyObject *capsule;
    so_arena *arena;
    if (!PyArg_ParseTuple(args, "O", &capsule) || !(arena = PyCapsule_GetPointer(capsule, CAPSULE)))
        return NULL;
    so_read_lock(arena);
    unsigned long long size = arena->hints_size + (arena->head - arena->tail), hits = arena->hits,
                       misses = arena->misses, evictions = arena->evictions;
    so_unlock(arena);
    return Py_BuildValue("KKKK", size, hits, misses, evictions);
}

static FUNCTION(get_block) {
    so_blocks blocks;
    unsigned long long name;
    if (!PyArg_ParseTuple(args, "O&K", read_blocks, &blocks, &name))
        return NULL;
    so_read_lock(blocks.arena);
    const so_record *record = so_find(&blocks, name);
    size_t size = record ? SO_RECORD_HEADER + so_anchors_of(record).size + record->size : 0;
    so_record *copy = record ? malloc(size) : NULL;
    if (copy)
        memcpy(copy, record, size);
    so_unlock(blocks.arena);
    if (!copy)
        return size ? PyErr_NoMemory() : Py_NewRef(Py_None);
    so_span data = so_data_of(copy), anchors = so_anchors_of(copy);
    PyObject *result = Py_BuildValue("y#y#", data.bytes, (Py_ssize_t)data.size, anchors.bytes,
                                     (Py_ssize_t)anchors.size);
    free(copy);
    return result;
}

static FUNCTION(add_block) {
    so_blocks blocks;
    unsigned long long name;
    Py_buffer data, anchors;
    if (!PyArg_ParseTuple(args, "O&Ky*y*", read_blocks, &blocks, &name, &data, &anchors))
        return NULL;
    so_write_lock(blocks.arena);
    so_add(&blocks, name, span_of(&data), span_of(&anchors), NULL);
    so_unlock(blocks.arena);
    PyBuffer_Release(&data);
    PyBuffer_Release(&anchors);
    Py_RETURN_NONE;
}

static FUNCTION(remove_block) {
    so_blocks blocks;
    unsigned long long name;
    if (!PyArg_ParseTuple(args, "O&K", read_blocks, &blocks, &name))
        return NULL;
    so_write_lock(blocks.arena);
    so_remove(&blocks, name);
    so_unlock(blocks.arena);
    Py_RETURN_NONE;
}

static FUNCTION(set_stored_at) {
    so_blocks blocks;
    unsigned long long name;
    if (!PyArg_ParseTuple(args, "O&K", read_blocks, &blocks, &name))
        return NULL;
    so_write_lock(blocks.arena);
    so_record *record = so_find(&blocks, name);
    if (record)
        record->stored_at = blocks.now;
    so_unlock(blocks.arena);
    Py_RETURN_NONE;
}

static FUNCTION(lacking) {
    so_blocks blocks;
    PyObject *names;
    int spare;
    if (!PyArg_ParseTuple(args, "O&O!p", read_blocks, &blocks, &PyList_Type, &names, &spare))
        return NULL;
    PyObject *absent = PyList_New(0);
    for (Py_ssize_t i = 0; absent && i < PyList_Size(names); i++) {
        uint64_t name;
        if (!read_name(PyList_GetItem(names, i), &name)) {
            Py_CLEAR(absent);
            break;
        }
        (spare ? so_write_lock : so_read_lock)(blocks.arena);
        so_record *record = so_find(&blocks, name);
        if (record && spare)
            record->passes = SO_PASSES_IF_WANTED;
        so_unlock(blocks.arena);
        if (!record)
            append(&absent, PyLong_FromUnsignedLongLong(name));
    }
    return absent;
}

static FUNCTION(let_pass) {
    so_blocks blocks;
    unsigned long long name;
    if (!PyArg_ParseTuple(args, "O&K", read_blocks, &blocks, &name))
        return NULL;
    so_write_lock(blocks.arena);
    so_let_pass(&blocks, name);
    so_unlock(blocks.arena);
    Py_RETURN_NONE;
}

static FUNCTION(take_sightings) {
    PyObject *capsule;
    so_arena *arena;
    unsigned long long below;
    if (!PyArg_ParseTuple(args, "OK", &capsule, &below) ||
        !(arena = PyCapsule_GetPointer(capsule, CAPSULE)))
        return NULL;
    so_sighting taken[SO_MAX_SIGHTINGS];
    so_write_lock(arena);
    size_t count = arena->sighting_count;
    memcpy(taken, arena->sightings, count * sizeof *taken);
    arena->sighting_count = 0;
    arena->sample_below = below;
    so_unlock(arena);
    PyObject *list = PyList_New(0);
    for (const so_sighting *it = taken; list && it < taken + count; it++) {
        unsigned long long key = it->key, space = it->space, name = it->name, clock = it->clock;
        append(&list, Py_BuildValue("KKKnKO", key, space, name, (Py_ssize_t)it->size, clock,
                                    it->was_held ? Py_True : Py_False));
    }
    return list;
}

static FUNCTION(block_names) {
    so_blocks blocks;
    if (!PyArg_ParseTuple(args, "O&", read_blocks, &blocks))
        return NULL;
    PyObject *names = PyList_New(0);
    for (uint64_t position = 0; names;) {
        so_read_lock(blocks.arena);
        const so_record *record = so_next_record(blocks.arena, &position);
        bool wanted = record && record->live && record->space == blocks.space;
        uint64_t name = wanted ? record->name : 0;
        so_unlock(blocks.arena);
        if (!record)
            break;
        if (wanted)
            append(&names, PyLong_FromUnsignedLongLong(name));
    }
    return names;
}

PyMethodDef arena_methods[] = {
    {"new_arena", new_arena, METH_VARARGS, NULL},
    {"arena_counts", arena_counts, METH_VARARGS, NULL},
    {"get_block", get_block, METH_VARARGS, NULL},
    {"add_block", add_block, METH_VARARGS, NULL},
    {"remove_block", remove_block, METH_VARARGS, NULL},
    {"set_stored_at", set_stored_at, METH_VARARGS, NULL},
    {"lacking", lacking, METH_VARARGS, NULL},
    {"let_pass", let_pass, METH_VARARGS, NULL},
    {"take_sightings", take_sightings, METH_VARARGS, NULL},
    {"block_names", block_names, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
