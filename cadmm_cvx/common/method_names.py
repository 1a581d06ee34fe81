"""The names that `method=` takes, each with its class in `cadmm_cvx.algorithms`."""

CLASSES = {
    "cadmm-prox": "CadmmProx",
    "admm": "Admm",
    "subgradient": "Subgradient",
    "tracking": "GradientTracking",
    "extra": "Extra",
    "push-sum": "PushSum",
    "push-pull": "PushPull",
    "fedavg": "FedAvg",
    "fedprox": "FedProx",
    "scaffold": "Scaffold",
    "prox-linear": "ProxLinear",
    "aladin": "Aladin",
    "dual-decomposition": "DualDecomposition",
}
METHODS = ("auto", *CLASSES)
