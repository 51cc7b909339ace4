"""Replace a finished store only when its successor is whole."""

from dataclasses import dataclass
from typing import Any

from mdd_dask.io.location import Location
from mdd_dask.io.stores.store import Store, read_attributes


@dataclass(frozen=True)
class Destination:
    """Where `job` writes: its `store`, with the attributes `found` if the job has begun it.

    That is its `home`, unless another job's finished store lies there. It is then a store beside
    it, until `publish`.
    """

    home: Store
    store: Store
    job: str
    found: dict[str, Any] | None

    @classmethod
    def of(cls, location: Location, kind: str, job: str, overwrite: bool) -> "Destination":
        """Refuse a `location` that is not the job's to write, and note what it may replace."""
        home = Store.seen(location, kind)
        found = home.check(job, overwrite)
        if found and found["complete"]:
            return cls(home, home, job, found)
        beside = Store.seen(_beside(location), kind)
        finished = home.replaces and (read_attributes(location) or {}).get("complete")
        if beside.replaces == job or finished:
            return cls(home, beside, job, beside.check(job, overwrite))
        return cls(home, home, job, found)

    @property
    def staged(self) -> bool:
        return self.store != self.home

    def publish(self) -> None:
        """Put the job's store in its home, if it is whole. A repeat mends a kill halfway."""
        beside = Store(_beside(self.home.location), self.home.kind)
        found = read_attributes(beside.location) or {}
        if not self.staged:
            # Once this job has written the home, another's unfinished replacement cannot go on.
            idle = found and not found["complete"] and self.found is None
            if idle or found.get("job") == self.job:
                beside.delete()
        elif found.get("job") == self.job and found["complete"]:
            self.home.take_over(beside)

    def delete(self) -> None:
        """Delete a store that has served its purpose, and any that it would have replaced."""
        for location in (_beside(self.home.location), self.home.location):
            Store(location, self.home.kind).delete()


def _beside(location: Location) -> Location:
    return location.followed.beside(".incoming")
