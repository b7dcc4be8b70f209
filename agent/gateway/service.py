"""The whole gateway."""

import asyncio
import contextlib
import resource
import socket

from agent.core.interfaces import Clock
from agent.host.clock import SystemClock

from . import status_socket
from .account.ca_client import open_ca_client
from .blocklist import Blocklist
from .events import Report
from .handler import ConnectionHandler
from .settings import Settings
from .status import GatewayStatus
from .transport import tcp
from .transport.channel import Timing
from .transport.serial_ports import SerialService

SPARE_FILES = 2048  # for serial ports, connections to the CA, hooks, and connections that wait


async def serve(
    settings: Settings, report: Report, clock: Clock | None = None, timing: Timing | None = None
) -> None:
    """Until cancelled. The `started` event says where it listens."""
    allow_files(SPARE_FILES)  # pyserial takes five for each port
    blocked = Blocklist(settings.blocked, report)
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(tcp.listen(settings.listen)) if settings.listen else None
        ca = stack.enter_context(open_ca_client(settings, clock or SystemClock(), report))
        handler = ConnectionHandler(ca, blocked, timing or Timing(), report)
        stack.callback(handler.devices.close)
        address = tcp.format_address(listener.getsockname()) if listener else None
        network = _tcp_service(listener, handler, settings.max_connections) if listener else None
        ports = SerialService(settings.ports, handler)
        status_listener = stack.enter_context(status_socket.listen(settings.status_socket, report))
        report(
            {"event": "started", "ca": settings.order.ca, "listen": address, "ports": list(settings.ports)}
        )
        async with asyncio.TaskGroup() as services:
            if network:
                services.create_task(network.run())
            if settings.ports:
                services.create_task(ports.run())
            if status_listener:
                status = GatewayStatus(ca, address, network, ports, handler.devices)
                services.create_task(status_socket.answer(status_listener, status.entries))


def _tcp_service(listener: socket.socket, handler: ConnectionHandler, wanted: int) -> tcp.TcpService:
    """Connections must never take the descriptors that orders need."""
    files = allow_files(wanted + SPARE_FILES)
    room = min(wanted, max(files - SPARE_FILES, files // 2))
    return tcp.TcpService(listener, handler, room, min(files - room, SPARE_FILES) // 4)


def allow_files(wanted: int) -> int:
    """Raise this process's limit on open files towards `wanted`, and return how many it may now have."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return wanted if soft < 0 else soft
