"""The strengths of a realistic scan: of a core of bone a few mm wide, at a synchrotron."""

# As arguments of `embedded` and of `SimulatedScanner`.
SAMPLE = {"marrow": 0.125, "mineral": 0.08}
SCANNER = {
    "wobble": 0.5,
    "delta_beta": 450.0,
    "energy": 26.0,
    "distance": 500.0,
    "drift": 0.04,
    "photons": 10_000.0,
    "blur": 0.8,
    "halo_fraction": 0.08,
    "halo_width": 6.0,
    "gain_error": 0.01,
}
PIXEL = 0.03  # mm. For smaller ones the detector comes closer, so that the fringes stay as strong.
