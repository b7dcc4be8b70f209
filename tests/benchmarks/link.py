"""What a relayed enrollment with attestation takes: bytes on the serial line, and heap on the unix port.

python -m tests.benchmarks.link [KEY_TYPE ...]
"""

import sys
import tempfile

import cbor2

from agent.simulator import Simulation, SimulationError
from tests.support.link import LAST, MORE, frame_in

LARGEST_HEAP, HEAP_STEP = 208, 4  # KB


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


def smallest_heap(simulation, key_type, attest):
    """In KB. Fragmentation makes a bisection unsafe, so it goes down until the first failure."""
    for size in range(LARGEST_HEAP, 30, -HEAP_STEP):
        device = simulation.add_device("micropython", "serial", key_type, attest=attest, heap=size * 1024)
        try:
            simulation.wait_until_enrolled([device], timeout=20)
        except SimulationError:
            return size + HEAP_STEP if size < LARGEST_HEAP else f"more than {LARGEST_HEAP}"
        finally:
            device.power_off()
    return size


def main(key_types):
    with tempfile.TemporaryDirectory() as folder, Simulation(folder) as simulation:
        for key_type in key_types:
            line, payloads = line_bytes(simulation, key_type)
            print(f"{key_type}: {line} line bytes for {payloads} of payloads: {line / payloads:.3f} times")
            heaps = [smallest_heap(simulation, key_type, attest) for attest in (True, False)]
            print(
                f"{key_type}: smallest heap {heaps[0]} KB, and {heaps[1]} KB without attestation", flush=True
            )


if __name__ == "__main__":
    main(sys.argv[1:] or ["ml-kem-768"])
