"""Workers and a store for the real driver. They do nothing until a test says so."""

from dataclasses import dataclass
from functools import partial

from sendonce.cache.memory import MemoryBlocks
from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.block import Block


class StoredBlocks(MemoryBlocks):
    """Memory in front of a store. Unless `keeps` is set, the store stays empty."""

    layered, congested = True, False

    def __init__(self, cache, key):
        super().__init__(cache, key)
        self.keeps, self.stored = False, {}

    def record(self, changes):
        if self.keeps:
            for name, data, anchors, *_ in changes.added:
                self.stored[name] = Block(name, bytes(data), anchors)

    def load(self, want):
        found = {name: self.stored[name] for name in want.blocks if name in self.stored}
        for name in self.lacks(list(found)):
            kernel.add_block(self.space(), name, found[name].data, found[name].anchors)
        return found


@dataclass(eq=False)
class Task:
    """It is first done, and later reported, as by another thread or a server."""

    do: object
    report: object
    cost: int = 0
    is_search: bool = False
    is_brief: bool = False
    outcome: tuple | None = None

    def begin(self):
        if self.outcome is None:
            try:
                self.outcome = self.do(), None
            except Exception as error:
                self.outcome = None, error


class Machinery:
    def __init__(self):
        self.tasks, self.callbacks = [], []
        self.answers_nothing = False
        """Whether the store's searches for the peer's offers hang."""

    def soon(self, callback):
        self.callbacks.append(callback)

    shortly = soon

    def on_worker(self, command, done):
        command.seconds = command.cost / 1e9
        self.tasks.append(Task(command.work, done, command.cost, is_brief=command.is_brief))

    def fetch(self, command, done):
        def load_all():
            return [{}, *map(command.blocks.load, command.wants)][-1]

        self.tasks.append(task := Task(load_all, done, is_search=command.patience is not None))
        return partial(self.tasks.remove, task)

    def due_tasks(self):
        return [it for it in self.tasks if not (it.is_search and self.answers_nothing)]

    def finish_task(self, task):
        self.tasks.remove(task)
        task.begin()
        task.report(*task.outcome)

    def call_back(self):
        callbacks, self.callbacks = self.callbacks, []
        for callback in callbacks:
            callback()
        return bool(callbacks)
