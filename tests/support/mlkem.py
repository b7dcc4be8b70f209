"""Run a script with the ML-KEM kernel, on each runtime and with each form of Keccak."""

from kyber_py.ml_kem import ML_KEM_512, ML_KEM_768, ML_KEM_1024

from .runtimes import run_on

KYBER_PY = {512: ML_KEM_512, 768: ML_KEM_768, 1024: ML_KEM_1024}

_COMMON = [f"firmware_shims/mlkem/{name}.py" for name in ("codec", "ring", "sha3")]
_VIPER = [*_COMMON, "firmware_shims/mlkem/keccak.py"]
_THUMB = [*_COMMON, "firmware_shims/keccak_thumb.py"]
BUILDS = {
    "cpython": ("cpython", _VIPER),
    "unix": ("unix", _VIPER),
    "cortex-m-viper": ("cortex-m", _VIPER),
    "cortex-m-thumb": ("cortex-m", _THUMB),
}
CORTEX_M = ("cortex-m-viper", "cortex-m-thumb")


def run(build, script, data=None, **options):
    runtime, modules = BUILDS[build]
    return run_on(runtime, script, modules, data, **options)
