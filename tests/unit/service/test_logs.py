import logging

from liveorm.service import logs


def record(message, at=0.0, name="liveorm.test"):
    return logging.makeLogRecord({"name": name, "msg": message, "created": at})


def test_a_fault_that_repeats_is_left_out_and_then_counted():
    flood = logs.NoFlood()
    passed = [flood.filter(record(f"BPM:1 reads {0.5 * k}", at=k)) for k in range(100)]
    assert passed == [True] * 5 + [False] * 95
    later = record("BPM:1 reads 3", at=1000)
    assert flood.filter(later)
    assert later.getMessage() == "BPM:1 reads 3 (95 repeats were left out)"


def test_other_devices_and_all_puts_pass():
    flood = logs.NoFlood()
    assert all(flood.filter(record(f"SR:C{k}:COR-{k} is stuck")) for k in range(50))
    assert all(flood.filter(record("PAUSE new=1", name=logs.puts.name)) for _ in range(50))


def test_each_event_is_one_line_and_puts_have_a_file(tmp_path, capsys):
    with logs.logging_to(tmp_path, verbose=False):
        logs.puts.info("a put")
        try:
            raise ValueError("two\nlines")
        except ValueError:
            logging.getLogger("liveorm.test").exception("Failed")
    put, failure = capsys.readouterr().err.splitlines()
    assert "ERROR Failed | Traceback" in failure
    assert (put + "\n") == (tmp_path / "puts.log").read_text() == "a put\n"
