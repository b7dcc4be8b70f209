from tests.support.boards import run_script, source

PIECE = 17408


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


def test_a_piece_whose_end_was_taken_keeps_room_for_the_socket_too(tmp_path):
    script = """
        from firmware_shims.net import heap
        def allocate(size):
            if size > data:
                raise MemoryError
            return bytearray(size)
        heap.bytearray = allocate
        reserve = heap.Reserve(35000)
        reserve.take()
        report([len(piece) for piece in reserve._pieces])
    """
    for gap, held in ((PIECE - 128, [PIECE - 128] * 2), (16736, [16736] * 2), (16720, [])):
        assert run_script(tmp_path, source(), script, gap) == [held]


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
