"""Reading the files that people supply, and writing ones that survive a power cut. CPython only.

It lives in `hsm` because that is the one package that the agent and the CA may both import.
"""

__all__: list[str] = []
