"""Run a script with the ML-KEM kernel, on each runtime and in each of its forms."""

from kyber_py.ml_kem import ML_KEM_512, ML_KEM_768, ML_KEM_1024

from .runtimes import run_on

KYBER_PY = {512: ML_KEM_512, 768: ML_KEM_768, 1024: ML_KEM_1024}

MODULES = ["firmware_shims/mlkem/*.py"]
# The runtime of each build.
BUILDS = {
    "cpython": "cpython",
    "unix": "unix",
    "cortex-m-viper": "cortex-m",
    "cortex-m-thumb": "cortex-m-thumb",
    "xtensa": "xtensa",
    "riscv": "riscv",
}
CORTEX_M = ("cortex-m-viper", "cortex-m-thumb")


def run(build, script, data=None, **options):
    return run_on(BUILDS[build], script, MODULES, data, **options)
