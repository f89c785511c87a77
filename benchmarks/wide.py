"""10,000 rows of 50 columns."""

from benchmarks.common import alone, compare, fastest, peer_settings, simulated


def ours():
    import copulorpe as cl

    seconds, model = fastest(lambda: cl.fit(simulated(10_000, 50)), 1)
    return seconds, model.logpdf(simulated(2000, 50, seed=1))


def peer():
    import pyvinecopulib as pv

    seconds, model = fastest(lambda: pv.Vinedist.from_data(simulated(10_000, 50), peer_settings()[0]), 1)
    return seconds, model.logpdf(simulated(2000, 50, seed=1))


def main():
    ((our_time, our_logs), our_peak), ((peer_time, peer_logs), peer_peak) = alone(ours), alone(peer)
    compare("fit 10,000 x 50", our_time, peer_time)
    print(f"peak memory {our_peak:.2f} GB against {peer_peak:.2f} GB")
    scored = peer_logs > -1000
    print(f"new rows: {(our_logs - peer_logs)[scored].mean() / 50:+.3f} nats a value over the peer")
