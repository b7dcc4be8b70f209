from tests.support.boards import run_script, source

PIECE = 16736


def test_the_reserve_gives_each_connection_its_piece_and_takes_back_only_its_own(tmp_path):
    script = """
        import gc
        from firmware_shims.net.heap import Reserve
        for is_shared, steps in data:
            reserve, held = Reserve(35000), []
            reserve.is_shared = is_shared
            for step in steps.split():
                getattr(reserve, step)()
                held.append(sum(map(len, reserve._pieces)))
            report(held)
    """
    cases = {
        (False, "take release take"): [2, 0, 2],
        (True, "take release take"): [2, 1, 2],
        (True, "take guard lend release take guard lend"): [2, 2, 1, 0, 1, 2, 1],
        (True, "take release guard lend take"): [2, 1, 1, 0, 1],
    }
    found = run_script(tmp_path, source(), script, list(cases))
    assert found == [[count * PIECE for count in counts] for counts in cases.values()]


def test_no_collection_is_forced_during_a_handshake_step(tmp_path):
    script = """
        import gc
        from firmware_shims.net.heap import run_handshake_step
        class connection:
            write = lambda _: gc.threshold()
        gc.threshold(1024)
        report((run_handshake_step(connection, b""), gc.threshold()))
    """
    assert run_script(tmp_path, source(), script) == [(-1, 1024)]


def test_what_a_connection_frees_in_a_full_heap_is_held_again(tmp_path):
    script = """
        from firmware_shims.net import heap
        gaps = list(data)
        def allocate(size):
            for at, gap in enumerate(gaps):
                if size <= gap:
                    gaps[at] -= size
                    return bytearray(size)
            raise MemoryError
        heap.bytearray = allocate
        heap.Reserve(20000).take()
        report(gaps)
    """
    for gaps in ([640, 4448, PIECE], [PIECE, 640, 4448], [PIECE + 4448 + 640]):
        assert run_script(tmp_path, source(), script, gaps) == [[0] * len(gaps)]


def test_the_pieces_are_the_highest_gaps_and_the_application_gets_the_top_one(tmp_path):
    script = """
        import gc
        from uctypes import addressof
        from firmware_shims.net.heap import Reserve
        reserve = Reserve(35000)
        reserve.take()
        ours, lent = map(addressof, reserve._pieces)
        report(addressof(bytearray(data)) < ours < lent)
        reserve.is_shared = True
        reserve.release()
        report([addressof(piece) for piece in reserve._pieces] == [lent])
        reserve.take()
        reserve.lend()
        report([addressof(piece) for piece in reserve._pieces] == [ours])
    """
    assert run_script(tmp_path, source(), script, PIECE, heap="120K") == [True] * 3


def test_in_a_small_heap_an_application_that_takes_turns_with_us_gets_our_piece_too(tmp_path):
    script = """
        from firmware_shims.net.heap import Reserve
        reserve = Reserve(35000)
        for takes_turns in (False, True):
            reserve.guard()
            reserve.lend(takes_turns)
            kept = len(reserve._pieces)
            reserve.take()
            report((kept, len(reserve._pieces)))
    """
    assert run_script(tmp_path, source(), script, heap="120K") == [(1, 1), (0, 1)]
    assert run_script(tmp_path, source(), script) == [(1, 1), (1, 1)]
