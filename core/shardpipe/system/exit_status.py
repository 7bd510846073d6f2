"""Describes a child process's exit status for an error message."""

import signal


def describe_exit(return_code: int) -> str:
    if return_code >= 0:
        return f"exited with code {return_code}"
    if return_code == -signal.SIGKILL:
        return "was killed by SIGKILL, which is also what running out of memory does"
    names = {number.value: number.name for number in signal.Signals}
    return f"was killed by {names.get(-return_code, f'signal {-return_code}')}"
