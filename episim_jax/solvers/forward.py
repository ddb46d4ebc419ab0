"""Diffrax's forward mode, with no call back into Python."""

from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import Array


class Forward(diffrax.ForwardMode):
    """Saves at `ts`, which the caller has checked.

    Diffrax checks the times again through a host callback, and a program that holds one cannot be
    kept on disk. With its checked copy unused, JAX drops the callback.
    """

    ts: Array

    def loop(self, *, saveat: diffrax.SaveAt, **kwargs: Any) -> Any:  # type: ignore[override]
        return super().loop(saveat=eqx.tree_at(lambda s: s.subs.ts, saveat, self.ts), **kwargs)
