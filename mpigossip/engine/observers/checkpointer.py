"""Saves a run at its start, now and then, and at its end."""

from dataclasses import asdict
from time import perf_counter
from typing import Any, NoReturn

import numpy as np

from mpigossip.engine.run import Observer, Run, Window
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.options.user_code import arguments_of, first_difference
from mpigossip.results import cost
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import InputError, option

_EVERY_SECONDS = 300.0


class Checkpointer(Observer):
    """It must be the last observer, as it saves what the others have made of the window."""

    longest_seconds = 2.0  # so that a scheduler's warning is heeded in time

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._checksum = run.resumed.checksum if run.resumed else None
        self._due = self._first = 0.0

    def is_due(self) -> bool:
        return perf_counter() > self._due

    def after_window(self, window: Window) -> None:
        run = self.run
        if not window.iterations:
            self._first, self._arguments = run.iteration, arguments_of(run.state.method)
            run.world.on_root(self._require_same_arguments)
        elif not window.is_due or run.monitor.verdict(run.iteration):
            if window.iterations.start == self._first:  # a refusal should not wait for minutes
                self._storable_state()
            return
        self._write()
        run.world.barrier()
        self._due = perf_counter() + (run.settings.checkpoint_every or _EVERY_SECONDS)

    def finish(self, world: World) -> None:
        self._write()

    def _require_same_arguments(self) -> None:
        now, resumed = self._arguments, self.run.resumed
        before = resumed.state.get("arguments") if resumed else None
        if before is not None and self.run.spec.own and (name := first_difference(before, now)):
            raise InputError(
                f"{self.run.settings.method} has {name}={now.get(name)!r}, and in the checkpoint's "
                f"run it had {before.get(name)!r}; give {option('method')} an object that is made "
                "as that was"
            )

    def _write(self) -> None:
        run, state = self.run, self._storable_state()
        state["arrays"] = run.job.layout.gather(run.state.by_rows(state["arrays"]))
        fields = {name: part for each in run.observers for name, part in each.save().items()}
        readings = run.world.collect(
            cost.Reading.of(run.world.rank, run.meter, run.exchange.undone)
        )

        def write() -> None:
            from mpigossip.results.checkpoint import Checkpoint, write_checkpoint

            totals = cost.add_up(readings, run.resumed.totals if run.resumed else {})
            history = asdict(run.monitor.history)
            checkpoint = Checkpoint(
                run.job.problem, run.settings, run.iteration, state, history, totals, **fields
            )
            self._checksum = write_checkpoint(checkpoint, replaces=self._checksum)

        run.world.on_root(write)

    def _storable_state(self) -> Summary:
        """This rank's, if every rank with nodes has entries of the same types, widths and views."""
        state, arrays = self.run.state, self.run.state.arrays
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
        if not self.run.job.layout.nodes:
            arrays = {name: np.empty((0, *width), dtype) for name, (dtype, width) in usual.items()}
        kept = sorted(set.intersection(*self._of_ranks_with_nodes(set(state.kept())).values()))
        all_views = list(self._of_ranks_with_nodes(state.views(kept)).values())
        for views in (views for of_rank in all_views for views in of_rank):
            if not (all(views.values()) and all(views in of_rank for of_rank in all_views)):
                self._refuse(
                    f"state[{min(views)!r}] and state[{max(views)!r}] share memory in a way that "
                    "depends on the ranks; keep a copy in one of them"
                )
        return {"arrays": arrays, "kept": kept, "views": all_views[0], "arguments": self._arguments}

    def _of_ranks_with_nodes(self, mine: Any) -> dict[int, Any]:
        counts, found = (
            self.run.job.layout.overview.node_counts,
            self.run.world.collect_everywhere(mine),
        )
        return {rank: theirs for rank, theirs in enumerate(found) if counts[rank]}

    def _refuse(self, fault: str) -> NoReturn:
        message = f"a checkpoint cannot hold the state of {self.run.settings.method}: {fault}"
        raise_on_every_rank(InputError(message))


def _describe(form: tuple[str, object] | None) -> str:
    return f"has {form[0]} rows of shape {form[1]}" if form else "is missing"
