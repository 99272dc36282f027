"""Tells a run that has stopped making progress from one that is merely long."""

from __future__ import annotations

from ...support.reporting import warn

_WINDOW, _TROUBLED = 40, 8  # attempts that are judged together, and the failures that make trouble
_RECOVERY = 2.0  # the factor by which a window must outdo the last one to show that steps grow
_HOPELESS = 2e4  # further attempts, at the pace of a window with trouble
_LONG, _ENDLESS = 2000, 1e5  # attempts made, and still to come, that call for a warning


class Pace:
    """Watches the attempts at steps on the way from one time to another."""

    def __init__(self, start: float, end: float) -> None:
        self._mark, self._end, self._gained = start, end, 0.0
        self._attempts, self._troubles, self._warned = 0, list[str](), False

    def note(self, time: float, trouble: str | None, chosen: bool) -> str | None:
        """Note the time after an attempt, and why it failed. Return why to give up, if so.

        Steps whose length the user has ``chosen`` may be as many as they like.
        """
        self._attempts += 1
        self._troubles += [trouble] if trouble else []
        if self._attempts % _WINDOW:
            return None
        gained, rest, troubles = time - self._mark, self._end - time, self._troubles
        steady = gained <= _RECOVERY * self._gained
        self._mark, self._gained, self._troubles = time, gained, []
        pace = f"the last {_WINDOW} attempts gained {gained:.2g}, and {rest:.3g} remains"
        if steady and len(troubles) >= _TROUBLED and gained * _HOPELESS < _WINDOW * rest:
            return f"the run has stalled at t = {time:.9g}: {pace}. Steps fail: {troubles[-1]}"
        slow = steady and self._attempts >= _LONG and gained * _ENDLESS < _WINDOW * rest
        if slow and not chosen and not self._warned:
            self._warned = True
            warn(
                f"the run is slow at t = {time:.9g}: {pace} to the next result. A larger step_tol "
                f"allows longer steps",
                RuntimeWarning,
            )
        return None
