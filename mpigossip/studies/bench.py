"""One problem on the ranks, with the settings that a study measures on it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from mpigossip.engine.job import Job
from mpigossip.engine.loading import load_problem
from mpigossip.engine.watchdog import watch_set_up
from mpigossip.exchange.world import World, raise_on_every_rank
from mpigossip.options.request import Request
from mpigossip.options.rows import Keywords
from mpigossip.options.table import Settings
from mpigossip.options.user_code import UserCode
from mpigossip.problem.problem import Problem
from mpigossip.results.study_summary import FAILED, Point
from mpigossip.studies.points import keywords_at
from mpigossip.studies.redrawing import redrawn
from mpigossip.studies.series import Candidate, Series
from mpigossip.studies.spreading import Interrupted
from mpigossip.studies.trial import Trial
from mpigossip.support.errors import InputError, is_users_fault

# Names the settings to measure at one point. It runs on rank 0.
Plan = Callable[[Request, Point, Problem], list[Series]]


class Bench:
    """Building one is collective, and refuses bad input. So is `run`.

    The `points` differ only in the methods' settings. Only rank 0's `keywords` are read, except to
    find a user's own code.
    """

    def __init__(
        self, world: World, command: str, keywords: Keywords, points: Sequence[Point], plan: Plan
    ) -> None:
        self._world, self._keywords, self._size = world, keywords, world.size
        self.points, self._command = points, command
        self.asked = world.from_root(lambda: self.request.settings)
        self._redraw = world.from_root(lambda: self.request.study.redraw)
        with watch_set_up(world, self.asked.timeout):
            self.series = world.from_root(
                lambda: [
                    each for point in points for each in plan(self.request, point, self.problem)
                ]
            )
            self.job = Job(
                world, world.on_root(lambda: self.problem), self.asked.partition, keywords
            )

        self.value_count = world.from_root(lambda: self.problem.graph.size * self.problem.dim)

    @cached_property
    def request(self) -> Request:
        """On rank 0."""
        return Request.parse(self._command, keywords_at(self.points[0], self._keywords))

    @cached_property
    def problem(self) -> Problem:
        """On rank 0. If it is redrawn, this is the first trial's."""
        load = redrawn if self._redraw else load_problem
        return load(self.request.inputs, self.asked.seed, self._size)

    def job_for(self, seed: int) -> Job:
        if not self._redraw or seed == self.asked.seed:
            return self.job
        world = self._world
        with watch_set_up(world, self.asked.timeout):
            drawn = world.on_root(
                lambda: redrawn(self.request.inputs, seed, self._size, self.problem)
            )
            return Job(world, drawn, self.asked.partition, self._keywords)

    def run(
        self,
        job: Job,
        candidate: Candidate,
        changes: Keywords,
        should_stop: Callable[[], bool],
        keep: Sequence[str] = (),
    ) -> Trial:
        """`changes` has the seed, and any limit. `keep` names tables of the Trial, for rank 0."""
        world, seed = self._world, changes["seed"]
        # A run of one window ends before it can heed a signal.
        if any(world.collect_everywhere(should_stop())):
            raise Interrupted
        try:
            settings = candidate.settings if job is self.job else job.resolve(candidate.asked)
        except InputError as error:  # such as a τ above the edges of the graph that was drawn
            return Trial(seed, FAILED, failure=str(error))
        settings = replace(settings, **changes)
        try:
            if not world.alone and _has_users_code(settings):
                # A rank that raised alone would leave the others waiting in MPI. Checking each call
                # prevents that but costs time, so an untimed run goes first.
                job.solve(settings, should_stop=should_stop, checked=True)
            result = job.solve(settings, should_stop=should_stop)
        except Exception as error:
            if not is_users_fault(error):
                raise
            world.end_job_unless_all_have(error)
            return Trial(seed, FAILED, failure=_describe(error))
        if result.reason == "signal":
            raise Interrupted
        if world.size < self._size:
            lost = "a rank has died, so the trials can no longer be compared; resume the study"
            raise_on_every_rank(InputError(lost))
        trial = Trial.of(result, "curve" in keep, "traffic" in keep)
        return trial if world.alone else replace(trial, figures=world.share(trial.figures))


def _has_users_code(settings: Settings) -> bool:
    return isinstance(settings.method, UserCode) or isinstance(settings.sampler, UserCode)


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
