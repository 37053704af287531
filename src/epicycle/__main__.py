"""The program `epicycle`."""

from epicycle.stopping import exit_now, stop_on_signals


def run() -> None:
    # First of all, so that Ctrl-C is answered during the imports too.
    stop_on_signals()
    from epicycle.cli import main

    try:
        main()
    except SystemExit as stop:
        if isinstance(stop.code, int) and stop.code:
            exit_now(stop.code)
        raise


if __name__ == "__main__":
    run()
