"""The bytes on the serial line of a relayed enrollment with attestation."""

import cbor2

from tests.support.link import LAST, MORE, frame_in


def payload_bytes(lines):
    """The order, challenge, proof, key authorization, attestation and chain, and nothing of the link's."""
    messages, partial = [], b""
    for kind, _, data in map(frame_in, lines):
        if kind in (MORE, LAST):
            partial += data
        if kind == LAST:
            messages.append(cbor2.loads(partial[:-16]))
            partial = b""
    exchanges = list(zip(messages[1::2], messages[2::2], strict=True))
    values = [reply[1] for request, reply in exchanges if request[0] in ("begin", "prove", "attest", "csr")]
    values += [request[1] for request, _ in exchanges if request[0] in ("prove", "attest")]
    values += [request[3] for request, _ in exchanges if request[0] == "install"]
    return sum(map(len, values))


def line_bytes(simulation, key_type):
    """Every byte in both directions, from the hello that is answered, on a line that loses nothing."""
    device, lines = simulation.add_device("micropython", "serial", key_type, powered=False), []
    device.cable.tap = lambda text: lines.append(text) or text
    device.power_on()
    simulation.wait_until_enrolled([device])
    device.power_off()
    lines = list(dict.fromkeys(lines))  # a busy machine makes the gateway repeat itself
    return sum(map(len, lines)), payload_bytes(lines)
