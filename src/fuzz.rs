//! What the fuzz targets in `fuzz/` run. It is built only for them and for tests.

#![allow(clippy::unwrap_used, reason = "a panic is how a fuzz target reports")]

use std::time::{Duration, Instant};

use crate::api::{MacAddress, Node};
use crate::intent::{IdealHost, Leases};
use crate::kernel::model::{Mapping, TranslatorConfig};
use crate::net::{Datagram, checksum, icmp};
use crate::plan::{Delta, SelectedObjects};
use crate::subsystems::bgp;
use crate::subsystems::bgp::wire::{self, Message, Negotiated, Open};
use crate::subsystems::siit::{Engine, Translator};
use crate::subsystems::{bfd, dtcp};
use crate::support::auth::Key;

/// Any bytes as a packet for the translator's slow path. Whatever comes out must be a whole packet.
pub fn translator(input: &[u8]) {
    let config = TranslatorConfig::from(
        &serde_json::from_str::<crate::api::TranslatorSpec>(r#"{"prefix": "2001:db8::/32"}"#).unwrap(),
    );
    // Wide, so that random addresses often translate and sometimes hairpin.
    let mappings = vec![Mapping { ipv4: "64.0.0.0/3".parse().unwrap(), ipv6: "4000::/2".parse().unwrap() }];
    let mut engine = Engine::default();
    for packet in [input.to_vec()].into_iter().chain(with_right_icmp_checksum(input)) {
        for output in engine.handle(
            Translator { config: &config, mappings: &mappings, mtu_to: &|_| Some(1400) },
            &packet,
            0,
            Instant::now(),
        ) {
            assert_eq!(Datagram::parse(&output).unwrap().to_bytes(), output);
        }
    }
}

/// Any bytes as the answer to a probe.
pub fn echo(input: &[u8]) {
    if let Some(reply) = crate::subsystems::tracking::probe::Echo::from_reply(input) {
        let request = reply.request([192, 0, 2, 1].into(), [192, 0, 2, 2].into());
        assert_eq!(crate::subsystems::tracking::probe::Echo::from_reply(&request), None);
    }
}

/// No fuzzer would guess the checksum that guards the translation of ICMP errors.
fn with_right_icmp_checksum(input: &[u8]) -> Option<Vec<u8>> {
    let mut packet = Datagram::parse(input).ok().filter(|packet| packet.is_icmp() && packet.payload.len() >= 4)?;
    let start = icmp::pseudo_header(packet.source, packet.destination, packet.payload_length);
    let message = packet.payload.to_mut();
    message[2..4].fill(0);
    let sum = !checksum::sum(start, message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    Some(packet.to_bytes())
}

/// Any bytes as an ICMPv6 message for the SRv6 path MTU relay.
pub fn srv6_too_big(input: &[u8]) {
    if let Some((.., message)) = crate::subsystems::srv6::error_for_sender(input) {
        assert!((28..=1240).contains(&message.len()));
    }
}

/// Any bytes as what a peer sends once its session is up. Whatever is passed on to a second peer must be valid.
pub fn bgp(input: &[u8]) {
    let peer = r#"{"name": "any", "range": "::/0", "asn": 1, "routeReflectorClient": true, "import": POLICY, "export": POLICY}"#;
    let peer = peer.replace("POLICY", r#"{"mappings": ["0.0.0.0/0"], "routes": ["0.0.0.0/0", "::/0"]}"#);
    let spec = serde_json::from_str(&format!(r#"{{"asn": 1, "peers": [{peer}]}}"#)).unwrap();
    let (now, prefix) = (Instant::now(), "::/96".parse().ok());
    let mut speaker = bgp::Speaker::new(
        bgp::Config::new(&spec, &bgp::Local { mapping_prefix: prefix, ..Default::default() }, |_| bgp::Password::None),
        Default::default(),
        now,
    );
    let Some((&[negotiations], input)) = input.split_first_chunk() else { return };
    let [sender, listener] = [1, 2].map(|number: u8| {
        let address = std::net::IpAddr::V6(u128::from(number).into());
        let id = speaker.connected(crate::net::ScopedAddress::from(address), address, false, now).unwrap();
        let has_four_byte_asns = negotiations & number != 0;
        let mut greeting = Vec::new();
        let router_id = u32::from(number).into();
        Open {
            asn: 1,
            hold_seconds: 9,
            router_id,
            families: [true; 2],
            has_extended_next_hop: negotiations & 4 != 0,
            has_route_refresh: true,
            has_four_byte_asns,
            graceful_restart: None,
        }
        .write(&mut greeting);
        wire::write_keepalive(&mut greeting);
        speaker.receive(id, &greeting, now);
        id
    });
    // The first byte of the input is the message's type, and the header is added, since no fuzzer would guess its length.
    let message = [&[0xff; 16][..], &(18 + input.len() as u16).to_be_bytes(), input].concat();
    speaker.receive(sender, &message, now);
    speaker.set_costs(|_| Some(0));
    speaker.receive(sender, input, now);

    let mut output = Vec::new();
    assert!(speaker.poll(listener, &mut output, now).is_some());
    let negotiated = Negotiated { has_four_byte_asns: negotiations & 2 != 0, is_internal: true, is_confederate: false };
    while let Some((message, length)) = wire::decode(&output, negotiated).unwrap() {
        assert!(
            !matches!(message, Message::Update(update) if !update.announced.is_empty() && update.attributes.is_none())
        );
        output.drain(..length);
    }
    assert!(output.is_empty());
}

/// Any bytes as a Neighbor Advertisement, and as discovery messages from someone who has the key.
pub fn discovery(input: &[u8]) {
    use bgp::peering::{Peering, wire::Message};
    let (key, start) = (Key::new(b"key"), Instant::now());
    assert_eq!(Message::decode(input, &key), None);
    let (mut site, mut provider, now) =
        (Peering::example(1, start), Peering::example(2, start), start + Duration::from_secs(60));
    let speaker = bgp::Speaker::new(site.config(), Default::default(), start);
    site.tick(&speaker, now);
    let nonce = Message::decode(&site.take_packets()[0].1, &key).unwrap().nonce;
    let sealed = input.chunks(112).map(|fields| [&[136, 0, 0, 0, 0, 0, 0, 0][..], &key.seal(fields.to_vec())].concat());
    for message in sealed.filter_map(|bytes| Message::decode(&bytes, &key)) {
        assert_eq!(Message::decode(&message.encode(&key), &key), Some(message));
        // No fuzzer would guess a nonce or a cookie.
        site.receive(&Message { nonce, ..message }.encode(&key), now);
        provider.receive(&message.encode(&key), now);
        for (_, challenge) in provider.take_packets() {
            let cookie = Message::decode(&challenge, &key).unwrap().cookie;
            provider.receive(&Message { cookie, ..message }.encode(&key), now);
        }
    }
    for (member, allowed) in [(site, 2..=3), (provider, 1..=1)] {
        assert!(
            member.config().peers.iter().all(|peer| peer.link.asn.is_some_and(|asn| allowed.contains(&asn))),
            "it peers with a stranger"
        );
        member.report();
    }
}

/// Any bytes as a run of BFD packets.
pub fn bfd(input: &[u8]) {
    let mut now = Instant::now();
    let mut session = bfd::Session::new(0, bfd::Timers { interval: Duration::from_millis(100), multiplier: 3 }, now);
    for packet in input.chunks(24).filter_map(bfd::Packet::decode) {
        assert_eq!(bfd::Packet::decode(&packet.encode()), Some(packet));
        session.receive(packet, now);
        session.send(0.5, now);
        now = session.next_event();
        session.expire(now);
    }
}

/// Any bytes as a packet to the announcement group, and as a HELLO.
pub fn dtcp_hello(input: &[u8]) {
    let (mut receiver, now) = (dtcp_receiver(), Instant::now());
    let whole = dtcp::Hello::from_packet(input);
    for (sender, hello) in whole.into_iter().chain(dtcp::Hello::decode(input).map(|hello| ([1; 4].into(), hello))) {
        assert_eq!(dtcp::Hello::decode(&hello.encode()), Some(hello));
        receiver.hear(sender, hello, None, now);
    }
    receiver.tick(now);
    assert!(receiver.leases().feeds.is_empty(), "a HELLO alone made a tunnel");
}

fn dtcp_receiver() -> dtcp::Receiver {
    let settings = dtcp::ReceiverSettings { mac: MacAddress([2; 6]), fixed_address: None, has_key: true };
    dtcp::Receiver::new(settings, &Leases::default(), Instant::now())
}

/// Any bytes as lease messages from someone who has the key, to a feed and to a receiver that has just asked.
pub fn dtcp_lease(input: &[u8]) {
    let (key, now, from) = (Key::new(b"key"), Instant::now(), "192.0.2.2:1".parse().unwrap());
    assert_eq!(dtcp::Message::decode(input, &key), None);
    let (mut feed, mut receiver) =
        (dtcp::Feed::new(dtcp::FeedSettings::example(), &Leases::default(), 0, now), dtcp_receiver());
    for mut message in input.chunks(84).filter_map(|bytes| dtcp::Message::decode(&key.seal(bytes.to_vec()), &key)) {
        assert_eq!(dtcp::Message::decode(&message.encode(&key), &key), Some(message));
        // No fuzzer would guess a cookie or a nonce.
        for _ in 0..2 {
            feed.receive(from, &message, now);
            if let Some(dtcp::Output::Message(_, answer)) = feed.outbox.pop() {
                message.cookie = answer.cookie;
            }
        }
        let hello = [&[0x11, 1, 0, 0, 4, 47, 1, 0], &message.terms.tunnel_address.octets()[..]].concat();
        receiver.hear(message.terms.address, dtcp::Hello::decode(&hello).unwrap(), None, now);
        receiver.tick(now);
        if let Some(dtcp::Output::Message(_, question)) = receiver.outbox.pop() {
            receiver.receive(&dtcp::Message { nonce: question.nonce, ..message }, now);
        }
    }
    assert_eq!(feed.report().leases, Some(feed.leases().receivers.len() as u32));
    assert_eq!(receiver.leases().address.is_some(), receiver.warning().is_none());
}

/// Any bytes as a manifest, taken all the way to a plan.
pub fn manifest(input: &[u8]) {
    let (mut objects, mut delta) = (SelectedObjects::default(), Delta::default());
    objects.set_node(Node { name: "r1".to_owned(), ..Node::default() });
    for object in crate::source::manifest::parse(input).objects {
        objects.put(object);
    }
    objects.update(&mut IdealHost, &mut delta);
    assert!(delta.additions(Instant::now()).iter().all(|change| change.to_string().starts_with('+')));
}

/// A quick, seeded pass over each target, so that they keep working between real fuzzing runs.
#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::option;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::support::property;

    /// Runs a target on samples that have a few bytes overwritten, or are cut short.
    fn check_damaged(samples: &[Vec<u8>], cases: u32, target: fn(&[u8])) {
        let edits = vec(any::<(Index, Result<u8, Index>)>(), 0..4);
        property::check(
            cases,
            (0..samples.len(), edits, option::weighted(0.12, any::<Index>())),
            |(sample, edits, end)| {
                let mut bytes = samples[sample].clone();
                for (place, new_or_copied) in edits {
                    *place.get_mut(&mut bytes) = new_or_copied.unwrap_or_else(|from| *from.get(&bytes));
                }
                target(&bytes[..end.map_or(bytes.len(), |end| end.index(bytes.len()))]);
            },
        );
    }

    fn error_about(source: &str, destination: &str, inner_protocol: u8, payload: Vec<u8>) -> Datagram<'static> {
        let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
        let quoted = Datagram::new(destination, source, inner_protocol, payload).to_bytes();
        let header = icmp::Header::new(3, 0);
        icmp::Error { header, quoted: &quoted, extensions: &[0x20, 0, 0, 0] }.to_datagram(source, destination)
    }

    #[test]
    fn damaged_packets_never_panic() {
        let pairs =
            [("203.0.113.2", "64.0.0.1"), ("4000::1", "2001:db8:4000:2::"), ("4000::1", "2001:db8:cb00:7102::")];
        let samples = pairs.map(|(source, destination)| error_about(source, destination, 17, vec![1; 12]).to_bytes());
        check_damaged(&samples, 30_000, translator);

        let mut message = error_about("4000::1", "4000::2", 4, samples[0][..28].to_vec()).payload.into_owned();
        message[0] = 2;
        message[8 + 40 + 9] = 17;
        assert!(crate::subsystems::srv6::error_for_sender(&message).is_some());
        check_damaged(&[message], 10_000, srv6_too_big);
    }

    #[test]
    fn damaged_bgp_and_bfd_never_panic() {
        let mut attributes = wire::Attributes {
            med: Some(1),
            communities: vec![7],
            aggregator: Some((70_000, [1; 4].into())),
            ..Default::default()
        };
        attributes.as_path.prepend(70_000);
        let samples = [0, 1, 2, 3, 4, 7].map(|negotiations: u8| {
            let mut message = Vec::new();
            let mut writer = wire::UpdateWriter::new(
                &mut message,
                Negotiated { has_four_byte_asns: negotiations & 1 != 0, is_internal: true, is_confederate: false },
            );
            let (prefix, next_hop) =
                if negotiations < 4 { ("::c000:201/128", "2001:db8::1") } else { ("192.0.2.0/24", "192.0.2.1") };
            writer.announce(prefix.parse().unwrap(), next_hop.parse().unwrap(), &attributes);
            writer.finish(None);
            [&[negotiations], &message[18..]].concat()
        });
        check_damaged(&samples, 10_000, bgp);

        let packet =
            |state: u8| [[0x20, state << 6, 3, 24], [0, 0, 0, 1], [0; 4], [0, 1, 0, 0], [0, 1, 0, 0], [0; 4]].concat();
        check_damaged(&[[packet(1), packet(0), packet(1)].concat()], 10_000, bfd);
    }

    #[test]
    fn damaged_hellos_and_leases_never_panic() {
        let udp = [2, 140, 2, 140, 0, 20, 0, 0, 0x11, 5, 0, 1, 4, 47, 1, 0, 192, 0, 2, 1];
        let packet = Datagram::new([198, 51, 100, 1].into(), [224, 0, 0, 36].into(), 17, udp.to_vec()).to_bytes();
        assert!(dtcp::Hello::from_packet(&packet).is_some());
        check_damaged(&[packet, udp[8..].to_vec()], 5000, dtcp_hello);

        let fields = [198, 51, 100, 130, 198, 51, 100, 1, 192, 0, 2, 1, 0, 0, 0, 60, 47, 1, 0, 0];
        let message = |kind: u8| [&[1, kind, 0, 24][..], &[2; 12], &fields, &[0; 48]].concat();
        check_damaged(&[[1, 2, 4, 7].map(message).concat()], 1000, dtcp_lease);
    }

    #[test]
    fn damaged_advertisements_never_panic() {
        let fields = |flags: u8, kind: u8, asn: u8| {
            let option = [253, 16, 1, flags, kind, 0, 0, 179, 0, 0, 0, 9, 0, 0, 0, asn];
            [&[0xfe, 0x80][..], &[asn; 14], &option, &[0; 16], &[192, 0, 2, asn], &[0; 60]].concat()
        };
        check_damaged(&[[fields(0x80, 0, 1), fields(0, 1, 2), fields(0, 2, 2)].concat()], 1000, discovery);
    }

    #[test]
    fn damaged_echo_replies_never_panic() {
        let reply = Datagram::new([192, 0, 2, 2].into(), [192, 0, 2, 1].into(), 1, vec![0; 16]).to_bytes();
        assert!(crate::subsystems::tracking::probe::Echo::from_reply(&reply).is_some());
        check_damaged(&[reply], 2000, echo);
    }

    #[test]
    fn damaged_manifests_never_panic() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples")).unwrap();
        let mut samples: Vec<_> = folder.filter_map(|entry| std::fs::read(entry.unwrap().path()).ok()).collect();
        samples.sort();
        check_damaged(&samples, 1500, manifest);
    }
}
