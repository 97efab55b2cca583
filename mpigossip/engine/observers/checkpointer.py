"""Saves a run at its start, now and then, and at its end."""

from dataclasses import asdict
from itertools import chain
from time import perf_counter
from typing import Any, NoReturn

import numpy as np

from mpigossip.engine.run import Observer, Run, Window
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.options.user_code import arguments_of, first_difference
from mpigossip.results.cost import add_up
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import InputError, option

_EVERY_SECONDS = 300.0


class Checkpointer(Observer):
    """Writes the run's checkpoint.

    It must be the last observer, as it saves what the others have made of the window.
    """

    longest_seconds = 2.0  # so that a scheduler's warning is heeded in time

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        # This identifies the checkpoint that the next one is to replace.
        self._checksum = run.resumed.checksum if run.resumed else None
        self._due = 0.0  # when the next checkpoint is to be written
        self._first = run.iteration  # at which this job began

    def is_due(self) -> bool:
        return perf_counter() > self._due

    def after_window(self, window: Window) -> None:
        run = self.run
        # Observers are shown an empty window before the first step.
        is_start = not window.iterations
        if is_start:
            self._arguments = arguments_of(run.state.method)
            run.world.on_root(self._require_same_arguments)
        # If the run ends here, `finish` is about to write.
        if is_start or (window.is_due and not run.monitor.verdict(run.iteration)):
            self._write()
            run.world.barrier()
            self._due = perf_counter() + (run.settings.checkpoint_every or _EVERY_SECONDS)
        elif window.iterations.start == self._first:
            # The first steps may have made a state that cannot be saved. This refuses it at once,
            # and not minutes later, when the next checkpoint is due.
            self._storable_state()

    def finish(self, world: World) -> None:
        self._write()

    def _require_same_arguments(self) -> None:
        """On rank 0. A user's method must be resumed with the arguments that it was made with."""
        now, resumed = self._arguments, self.run.resumed
        before = resumed.state["arguments"] if resumed else None
        if before is not None and self.run.spec.own and (name := first_difference(before, now)):
            raise InputError(
                f"{self.run.settings.method} has {name}={now.get(name)!r}, and in the checkpoint's "
                f"run it had {before.get(name)!r}; give {option('method')} an object that is made "
                "as that was"
            )

    def _write(self) -> None:
        """Collective. Gathers the state, the meters and the observers' parts, and saves them."""
        run, state = self.run, self._storable_state()
        state["arrays"] = run.job.layout.gather(run.state.by_rows(state["arrays"]))
        fields = {name: part for each in run.observers for name, part in each.save().items()}
        readings = run.read_meters(run.world)

        def write() -> None:
            from mpigossip.results.checkpoint import Checkpoint, write_checkpoint

            totals = add_up(readings, run.earlier_totals)
            history = asdict(run.monitor.history)
            checkpoint = Checkpoint(
                run.job.problem, run.settings, run.iteration, state, history, totals, **fields
            )
            self._checksum = write_checkpoint(checkpoint, replaces=self._checksum)

        run.world.on_root(write)

    def _storable_state(self) -> Summary:
        """Collective. This rank's part of `Checkpoint.state`.

        Any number of ranks may resume it, so it is refused if its form depends on the rank.
        """
        state = self.run.state
        arrays = self._alike_arrays(state.arrays)
        # An entry is "kept" if it is still the array that the method's `start` made, on all ranks.
        kept_by_rank = self._of_ranks_with_nodes(set(state.kept()))
        kept = sorted(set.intersection(*kept_by_rank.values()))
        # Each `views` describes a group of entries that share memory, which a resumed run must
        # share again. Its lists are empty if the description depends on the number of rows.
        views_by_rank = list(self._of_ranks_with_nodes(state.views(kept)).values())
        for views in chain(*views_by_rank):
            is_regular = all(views.values())
            is_on_every_rank = all(views in of_rank for of_rank in views_by_rank)
            if not (is_regular and is_on_every_rank):
                self._refuse(
                    f"state[{min(views)!r}] and state[{max(views)!r}] share memory in a way that "
                    "depends on the ranks; keep a copy in one of them"
                )
        return {
            "arrays": arrays,
            "kept": kept,
            "views": views_by_rank[0],
            "arguments": self._arguments,
        }

    def _alike_arrays(self, arrays: Summary) -> Summary:
        """Collective. Returns the arrays, if they have the same dtypes and widths on all ranks.

        A rank with no nodes may have made anything of them, so it gets empty ones of that form.
        """
        forms = {name: (str(rows.dtype), rows.shape[1:]) for name, rows in arrays.items()}
        (first, usual), *others = self._of_ranks_with_nodes(forms).items()
        for rank, theirs in others:
            if name := first_difference(usual, theirs):
                self._refuse(
                    f"state[{name!r}] {_describe(usual.get(name))} on rank {first}, and "
                    f"{_describe(theirs.get(name))} on rank {rank}; give every rank the same "
                    "entries, with one dtype and one width. What a node has for each neighbour "
                    "belongs in arc_state"
                )
        if self.run.job.layout.nodes:
            return arrays
        return {name: np.empty((0, *width), dtype) for name, (dtype, width) in usual.items()}

    def _of_ranks_with_nodes(self, mine: Any) -> dict[int, Any]:
        """Collective. What each rank that has nodes gave, by its rank."""
        counts = self.run.job.layout.overview.node_counts
        found = self.run.world.collect_everywhere(mine)
        return {rank: theirs for rank, theirs in enumerate(found) if counts[rank]}

    def _refuse(self, fault: str) -> NoReturn:
        message = f"a checkpoint cannot hold the state of {self.run.settings.method}: {fault}"
        raise_on_every_rank(InputError(message))


def _describe(form: tuple[str, object] | None) -> str:
    return f"has {form[0]} rows of shape {form[1]}" if form else "is missing"
