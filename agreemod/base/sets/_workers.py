"""Send fits to and from workers whole, with the columns that a user's pickle leaves out."""

import io
import pickle
from typing import Any

import cloudpickle
from typing_extensions import override

from agreemod.data._measurements import Origin


class _TablePickler(cloudpickle.CloudPickler):
    """A pickler that keeps the table which a model's rows came from."""

    def reducer_override(self, value: Any) -> Any:
        """Say how to pickle a value."""
        if isinstance(value, Origin):
            return Origin, (value.table, value.columns, value.positions)
        return super().reducer_override(value)


class WithTables:
    """A task or a fit that arrives in another process as the bare `value`, with its tables.

    Threads do not pickle it, so there it arrives as it is.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        """Run the task."""
        return self.value()

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        buffer = io.BytesIO()
        _TablePickler(buffer).dump(self.value)
        return pickle.loads, (buffer.getvalue(),)


def unwrapped(result: Any) -> Any:
    """Return what a worker sent, whether or not it was pickled on the way."""
    return result.value if isinstance(result, WithTables) else result
