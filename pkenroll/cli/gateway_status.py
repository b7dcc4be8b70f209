"""The text of `pkenroll gateway status`."""

from collections.abc import Mapping
from typing import Any

from . import output


def describe(status: Mapping[str, Any]) -> str:
    parts = [f"The gateway has run since {status['started']}, for {status['ca']}"]
    if status["listen"]:
        parts[0] += f"\nIt listens on {status['listen']}"
    if status["unauthenticated"]:
        parts[0] += f"; connections that have not authenticated: {status['unauthenticated']}"
    if status["ports"]:
        rows = [[port["port"], port["state"], port["device"], port["detail"]] for port in status["ports"]]
        parts.append(output.table(["PORT", "STATE", "DEVICE", "DETAIL"], rows))
    headings = ["DEVICE", "STATE", "KEY", "CERTIFICATE ENDS", "NEXT RENEWAL", "LINE"]
    rows = [
        [device["device"], _state(device), each["key_type"], each["not_after"], _next(each), device["line"]]
        for device in status["devices"]
        for each in device["certificates"]
    ]
    parts.append(output.table(headings, rows) if rows else "No device is connected.")
    parts += [trouble for device in status["devices"] for trouble in _troubles(device)]
    return "\n\n".join(parts)


def _state(device: Mapping[str, Any]) -> str:
    return f"asleep until {device['return_at']}" if device["return_at"] else str(device["state"])


def _next(certificate: Mapping[str, Any]) -> str:
    if certificate["retry_in"] and (certificate["failures"] or not certificate["next_renewal"]):
        return f"next try in {certificate['retry_in']} s"
    return str(certificate["next_renewal"] or "now")


def _troubles(device: Mapping[str, Any]) -> list[str]:
    name, found = device["device"], []
    for each in device["certificates"]:
        if each["last_error"]:
            found.append(f"{name}, {each['key_type']}, failure {each['failures']}: {each['last_error']}")
        elif each["interruptions"]:
            found.append(f"{name}, {each['key_type']}: tries cut short by the link: {each['interruptions']}")
    if device["reported"]:
        found.append(f"{name} reports: {device['reported']}")
    return found
