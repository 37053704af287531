"""The program `epicycle`."""

from epicycle.stopping import stop_on_signals


def run() -> None:
    # First of all, so that Ctrl-C is answered during the imports too.
    stop_on_signals()
    from epicycle.cli import main

    main()


if __name__ == "__main__":
    run()
