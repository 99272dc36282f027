"""The paper's RB-HMR: transverse modes by reduced-basis training."""

__all__: list[str] = []
