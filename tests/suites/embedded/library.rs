//! The periodic check of a library, which an application can make frequent.

use std::{fs, time::Duration};

use dunlin::identity::NodeKey;
use dunlin_tests::folder;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::{node_with, until};

#[tokio::test(flavor = "multi_thread")]
async fn checks_find_what_no_watcher_sees_and_otherwise_read_and_send_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path().join("library");
    let back_door = dir.path().join("back door");
    for id in ["busy", "idle"] {
        folder::write(&root.join(id), &[("d/e/file", b""), ("version.ini", b"1")]).unwrap();
    }
    fs::hard_link(root.join("busy/d/e/file"), &back_door).unwrap();
    let node = node_with(&NodeKey::generate(), |config| {
        config.library_dir = Some(root.clone());
        config.library.index_dir = Some(dir.path().join("index"));
        config.library.check_interval = Duration::from_millis(100);
    })
    .await;
    let library = node.library().unwrap();
    until(|| library.status().items == 2).await;
    let before = library.status();

    let opened = inotify::init(CreateFlags::NONBLOCK).unwrap();
    for file in ["idle/d/e/file", "idle/version.ini"] {
        inotify::add_watch(&opened, root.join(file), WatchFlags::OPEN).unwrap();
    }
    // Each of these takes a whole check to be found.
    for len in 1..=3 {
        fs::File::options().write(true).open(&back_door).unwrap().set_len(len).unwrap();
        until(|| library.list()[0].size == 1 + len).await;
        library.ready().await;
    }
    assert_eq!(library.status().revision, before.revision + 3);
    assert!(library.status().counters.deltas_sent <= library.status().revision);
    assert_eq!(rustix::io::read(&opened, &mut [0; 256]), Err(rustix::io::Errno::AGAIN));
}
