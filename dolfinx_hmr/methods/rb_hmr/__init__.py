"""The paper's RB-HMR: transverse modes by reduced-basis training."""
