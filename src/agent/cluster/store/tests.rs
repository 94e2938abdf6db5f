use serde_json::{from_str, from_value, to_value};

use super::*;
use crate::source::files::Listing;

/// Every later release must open this.
#[test]
fn format_1_opens_whole() {
    let path = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/objects-1.json"));
    let saved = read_saved(path).unwrap().unwrap();
    assert!(saved.objects.iter().all(|object| object.spec.is_ok()));
    assert_eq!((saved.objects.len(), saved.rolled_back.len()), (3, 3));
    let Checked { saved: written, .. } = stored::read(path).unwrap().unwrap();
    assert_eq!(to_value(&saved).unwrap(), from_str::<serde_json::Value>(written.get()).unwrap());
}

#[test]
fn every_example_comes_back_as_it_was_saved() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples")).unwrap();
    let objects = Vec::from_iter(folder.flat_map(|entry| Listing::of(&[entry.unwrap().path()]).load().objects));
    assert_eq!(BTreeSet::from_iter(objects.iter().map(|object| object.id.kind)).len(), Kind::ALL.len());
    for object in objects {
        assert_eq!(from_value::<Object>(to_value(&object).unwrap()).unwrap(), object);
    }
}
