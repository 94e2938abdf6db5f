//! How long a site is cut off when it loses its upstream, and when it returns.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::lab::emergency::*;
use crate::lab::*;
use crate::{at_most, figure, median, percentile};

const INTERVAL: Duration = Duration::from_millis(10);

/// Sends an echo from the office every 10 ms while `work` runs, and returns the seconds' worth that got no answer.
fn downtime(net: &Internet, work: impl FnOnce()) -> f64 {
    let bind = |host: &Host, address: &str| host.enter(|| std::net::UdpSocket::bind((address, 7)).unwrap());
    let (office, server) = (bind(&net.office, OFFICE[0]), bind(net.router("as300"), SERVER[0]));
    [&office, &server].into_iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
    let is_over = AtomicBool::new(false);
    let ping = || {
        let (mut sent, mut answered, started) = (0, 0, Instant::now());
        while !is_over.load(Ordering::Relaxed) {
            sent += 1;
            _ = office.send_to(&[0], (SERVER[0], 7));
            std::thread::sleep(INTERVAL / 2);
            std::iter::from_fn(|| server.recv_from(&mut [0]).ok()).for_each(|(_, from)| _ = server.send_to(&[0], from));
            std::thread::sleep(INTERVAL / 2);
            answered += std::iter::from_fn(|| office.recv(&mut [0]).ok()).count();
        }
        (sent - answered) as f64 * started.elapsed().as_secs_f64() / sent as f64
    };
    std::thread::scope(|scope| {
        let pinger = scope.spawn(ping);
        work();
        is_over.store(true, Ordering::Relaxed);
        pinger.join().unwrap()
    })
}

pub fn run() {
    for (has_bfd, what, target) in [(true, "with BFD at 100 ms × 3", 1.0), (false, "with a 3 s hold timer", 4.0)] {
        let net = Internet::new(has_bfd);
        let [site, ..] = &net.agents(&manifest(has_bfd));
        let runs = Vec::from_iter((0..10).map(|run| {
            net.assert_connected();
            // BFD has come up by now, and each run fails at another point between two keepalives.
            std::thread::sleep(Duration::from_millis(2000 + 100 * run));
            [(false, "Peered"), (true, "Standby")].map(|(works, phase)| {
                downtime(&net, || {
                    net.set_link("site-border", works);
                    site.until_exchange(phase, "");
                    net.assert_connected();
                })
            })
        }));
        figure(&format!("downtime {what}: median of 10"), median(runs.iter().map(|run| run[0])), "s");
        at_most(
            &format!("downtime {what}: worst"),
            percentile(runs.iter().map(|run| run[0]).collect(), 1.0),
            "s",
            target,
        );
        at_most("downtime on all ten returns", runs.iter().map(|run| run[1]).sum(), "s", 0.0);
    }
}
