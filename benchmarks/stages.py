"""What a fixed stage costs: R0 at 1e-6, beside that of the same model with an exponential wait."""

import time
import tomllib

import common  # noqa: F401
import numpy as np

import epicycle as ec

RTOL = 1e-6


def malaria(temperature=None, years=0):
    """With another temperature, development stops under 16 degrees. With `years`, it is noisy daily data."""
    tables = tomllib.loads(ec.examples()["malaria-degree-days"])
    if temperature or years:
        tables["flows"]["maturing"] = "Ev -> Iv : 365 * max(0, temperature - 16) / 111 * Ev"
        tables["define"]["temperature"] = temperature
    if years:
        del tables["define"]["temperature"]
        days = np.arange(365 * years)
        noise = np.convolve(np.random.default_rng(0).normal(size=len(days)), [1.5, 1.5, 1.5], "same")
        weather = 20 + 7 * np.cos(2 * np.pi * days / 365) + noise
        tables |= {"period": years, "series": {"temperature": {"values": weather.tolist()}}}
    return tables


def seir(latent_days, *fixed):
    flows = {
        "infection": "S -> E : 1200 * (1 + 0.2 * cos(2*pi*t)) * S * I",
        "onset": f"E -> I : 365 / {latent_days} * E",
        "recovery": "I -> R : 73 * I",
    }
    stages = dict.fromkeys(fixed, "fixed")
    return {"time_unit": "year", "infected": ["E", "I"], "flows": flows, "stages": stages, "initial": {"S": 0.1}}


def models():
    yield "malaria", malaria(), 9
    yield "  development stops for the winter", malaria("18 + 8 * cos(2*pi*t)"), 9
    yield "  it takes three summers", malaria("10 + 8 * cos(2*pi*t)"), 9
    yield "SEIR, latent for 8 days", seir(8, "onset"), 9
    yield "  and infectious for 5", seir(8, "onset", "recovery"), 9
    yield "  latent for 3 hours", seir(1 / 8, "onset"), 9
    yield "  latent for 2.3 years", seir(840, "onset"), 9
    for years in (1, 3, 10, 30):
        yield f"malaria, {years} years of daily weather", malaria(years=years), 2


def cpu_seconds(model):
    start = time.process_time()
    ec.r0(model, rtol=RTOL)
    return time.process_time() - start


def main():
    print("Median CPU ms, taking turns: fixed, exponential, ratio")
    for name, tables, turns in models():
        both = [ec.from_dict(each) for each in (tables, {key: tables[key] for key in tables if key != "stages"})]
        times = [[cpu_seconds(model) for model in both] for _ in range(1 + turns)]
        fixed, exponential = 1000 * np.median(times[1:], axis=0)
        print(f"{name:40} {fixed:8.1f} {exponential:8.1f} {fixed / exponential:6.1f}", flush=True)


if __name__ == "__main__":
    main()
