"""What a back end declares: where it can run, and a kernel for each primitive that it speeds up."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class Kernel(NamedTuple):
    run: Callable[..., Any]
    """Takes the arguments of the op of its name, or of the primitive if that has no op."""
    can_run: Callable[..., bool]
    """Takes the primitive's arguments."""


@dataclass
class Backend:
    name: str
    device_type: Callable[[], str]
    """The kind of device whose tensors it takes."""
    obstacle: Callable[[], str | None]
    """Why it cannot run at all in this process, if so."""
    is_default_for: Callable[[str], bool]
    """Whether `"auto"` chooses it for a primitive."""
    kernels: dict[str, Kernel] = field(default_factory=dict)

    def register(self, name: str, *, can_run: Callable[..., bool] = lambda *_: True) -> Callable[[Function], Function]:
        """Decorate the kernel of the op or primitive `name`. Importing its module must not import its compiler."""

        def decorate(run: Function) -> Function:
            self.kernels[name] = Kernel(run, can_run)
            return run

        return decorate
