"""Tasks on a Dask cluster, with its failures turned into messages that name a remedy."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from ase_gap._support.errors import GAPError, warn

_PATIENCE = 5.0  # seconds between looks at the cluster while a task is awaited
_RESUME = "With checkpoint= (--checkpoint), running the fit again resumes it."


class SchedulerLink:
    """A Dask client that checks that the scheduler and every worker run this very ase_gap."""

    def __init__(self, client: Any) -> None:
        self._client, self._release = client, _release_reporter()()
        self._checked: set[str] = set()
        self._told_of_waiting = False
        with self._explained():
            self._compare("the scheduler", client.run_on_scheduler(_release_reporter()))

    def slots(self) -> list[str | None]:
        """Return each worker's address once per thread, or None while there is no worker."""
        with self._explained():
            threads = self._client.nthreads()
            if new := sorted(threads.keys() - self._checked):
                found = self._client.run(_release_reporter(), workers=new, on_error="ignore")
                for name, release in found.items():
                    self._compare(f"the worker {name}", release)
                self._checked |= found.keys()
        if not threads and not self._told_of_waiting:
            warn("the Dask cluster has no workers. The fit waits until some are started.")
        self._told_of_waiting = not threads
        rounds = range(max(threads.values(), default=0))
        return [name for turn in rounds for name in threads if turn < threads[name]] or [None]

    def submit(self, function: Callable[..., Any], arguments: Sequence[Any], on: str | None) -> Any:
        """Start a task, if possible on the worker `on`.

        Without that wish, all tasks that share an input would queue where that input is.
        """
        wish = {} if on is None else {"workers": [on], "allow_other_workers": True}
        with self._explained(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # inputs go with their tasks
            return self._client.submit(function, *arguments, pure=False, **wish)

    def result(self, task: Any) -> Any:
        """Wait for a task, checking the workers that join and noticing when all have gone."""
        from distributed import wait

        while True:
            with self._explained(), suppress(TimeoutError):
                wait(task, timeout=_PATIENCE)
            self.slots()
            if task.done():
                with self._explained():
                    return task.result()

    def _compare(self, who: str, release: str) -> None:
        if release != self._release:
            raise GAPError(
                f"{who} has {release}, and this process has {self._release}. Install the same "
                "ase_gap for the scheduler and all workers, and restart them."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker as error:
            raise GAPError(
                "Dask's workers died repeatedly on one task, most often for lack of memory. Give "
                f"each more memory or fewer threads, or lower n_sparse. {_RESUME}"
            ) from error
        except GAPError:
            raise
        except Exception as error:
            if self._client.status == "running" and not isinstance(
                error, CancelledError | CommClosedError
            ):
                raise
            raise GAPError(
                f"the Dask scheduler was lost, or has cancelled the work ({type(error).__name__}). "
                f"Restart the cluster. {_RESUME}"
            ) from error


def _release_reporter() -> Callable[[], str]:
    """Return a nested function, which Dask sends whole, so that it runs without any ase_gap."""

    def release() -> str:
        try:
            import ase_gap
        except ImportError:
            return "no ase_gap"
        sources = getattr(getattr(ase_gap, "_support", None), "sources", None)
        return f"ase_gap {ase_gap.__version__} ({sources.source_digest() if sources else 'older'})"

    return release
