//! Real nodes on loopback offer and fetch real folders.

use std::{collections::BTreeMap, fs, num::NonZeroU64, path::Path, time::Duration};

use dunlin_transfer::{
    Config, Error, Fetch, ManifestHash, Offered, Transfer,
    identity::{ClusterSecret, NodeKey},
    membership::Membership,
    transport::{ALPN, NetworkMode, Transport, bind, iroh::protocol::Router},
};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

const PATIENCE: Duration = Duration::from_secs(60);

struct Node {
    transfer: Transfer,
    transport: Transport,
    _router: Router,
}

impl Node {
    async fn start(secret: &ClusterSecret, config: Config) -> Self {
        let endpoint = bind(&NodeKey::generate(), NetworkMode::Local, 0).await.unwrap();
        let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default());
        let transport = transport.unwrap();
        let membership = Membership::spawn(&transport, Default::default(), Default::default());
        Self {
            transfer: Transfer::spawn(&membership.unwrap(), config).unwrap(),
            _router: Router::builder(endpoint).accept(ALPN, transport.clone()).spawn(),
            transport,
        }
    }

    /// A request for what this node has offered.
    fn request(&self, offered: &Offered, to: &Path) -> Fetch {
        Fetch::new(offered.manifest_hash, [self.transport.addr()], to)
    }
}

/// Two nodes of one cluster, and a folder that holds `source`.
struct Scene {
    secret: ClusterSecret,
    giver: Node,
    taker: Node,
    home: TempDir,
    offered: Offered,
}

impl Scene {
    async fn new(giver_config: Config) -> Self {
        let home = TempDir::new().unwrap();
        let source = home.path().join("source");
        let mut large = vec![0; 4 << 20];
        blake3::Hasher::new().finalize_xof().fill(&mut large);
        // A library would keep the last three back, and a plain folder does not.
        let small =
            ["empty folder/", "d/empty", "d/写真", "local/save", ".download/x", "Thumbs.db"];
        for path in small {
            let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
            fs::create_dir_all(source.join(parent)).unwrap();
            if !name.is_empty() {
                fs::write(source.join(path), if name == "empty" { "" } else { path }).unwrap();
            }
        }
        fs::write(source.join("large"), large).unwrap();

        let secret = ClusterSecret::generate();
        let giver = Node::start(&secret, giver_config).await;
        let taker = Node::start(&secret, Config::default()).await;
        let offered = giver.transfer.offer(source).await.unwrap();
        Self { secret, giver, taker, home, offered }
    }

    fn request(&self, to: &str) -> Fetch {
        self.giver.request(&self.offered, &self.home.path().join(to))
    }

    fn read(&self, folder: &str) -> BTreeMap<String, Option<blake3::Hash>> {
        read(&self.home.path().join(folder))
    }

    /// The names in the folder that holds the source and the copies.
    fn names(&self) -> Vec<String> {
        self.read("").into_keys().filter(|path| !path.contains('/')).collect()
    }
}

/// Each path below `root`, with the hash of its bytes if it is a file.
fn read(root: &Path) -> BTreeMap<String, Option<blake3::Hash>> {
    let mut paths = BTreeMap::new();
    for entry in fs::read_dir(root).into_iter().flatten().flatten() {
        let name = entry.file_name().into_string().unwrap();
        for (inner, hash) in read(&entry.path()) {
            paths.insert(format!("{name}/{inner}"), hash);
        }
        paths.insert(name, fs::read(entry.path()).ok().map(|bytes| blake3::hash(&bytes)));
    }
    paths
}

#[tokio::test]
async fn a_copy_is_equal_and_is_served_on_when_the_source_has_withdrawn() {
    let scene = Scene::new(Config::default()).await;
    let fetched = scene.taker.transfer.fetch(scene.request("copy")).await.unwrap();
    assert_eq!(scene.read("copy"), scene.read("source"));
    assert_eq!([fetched.bytes_total, fetched.bytes_fetched], [scene.offered.size; 2]);
    assert_eq!(scene.names(), ["copy", "source"], "the staging folder is gone");

    assert!(scene.giver.transfer.withdraw(scene.offered.manifest_hash));
    let third = Node::start(&scene.secret, Config::default()).await;
    let mut request = scene.request("deep/second copy");
    request.holders.push(scene.taker.transport.addr());
    let fetched = third.transfer.fetch(request).await.unwrap();
    assert_eq!(scene.read("deep/second copy"), scene.read("source"));
    let sources: Vec<_> = fetched.sources.iter().map(|source| source.id).collect();
    assert_eq!(sources, [scene.taker.transport.id()]);
}

#[tokio::test]
async fn only_a_new_or_empty_folder_is_written_to() {
    let scene = Scene::new(Config::default()).await;
    let before = scene.read("");
    for taken in ["source", "source/large", "source/d/.."] {
        let result = scene.taker.transfer.fetch(scene.request(taken)).await;
        assert!(matches!(result, Err(Error::InTheWay { .. })), "{taken}: {result:?}");
    }
    assert_eq!(scene.read(""), before);

    fs::create_dir(scene.home.path().join("empty")).unwrap();
    scene.taker.transfer.fetch(scene.request("empty")).await.unwrap();
    assert_eq!(scene.read("empty"), scene.read("source"));
}

#[tokio::test]
async fn a_file_that_changed_is_not_served_and_the_next_try_goes_on_from_the_rest() {
    let scene = Scene::new(Config::default()).await;
    // This file comes last, so the chunks of the large one are fetched before it is missed.
    let changed = scene.home.path().join("source/local/save");
    fs::write(&changed, "edited").unwrap();
    let mut request = scene.request("copy");
    request.wait = Duration::from_secs(1);
    let result = scene.taker.transfer.fetch(request).await;
    assert!(matches!(result, Err(Error::NoSource { .. })), "{result:?}");
    assert!(!scene.home.path().join("copy").exists());

    fs::write(&changed, "local/save").unwrap();
    let offered = scene.giver.transfer.offer(scene.home.path().join("source")).await.unwrap();
    assert_eq!(offered, scene.offered);
    let fetched = scene.taker.transfer.fetch(scene.request("copy")).await.unwrap();
    assert_eq!(scene.read("copy"), scene.read("source"));
    assert!(fetched.bytes_fetched < fetched.bytes_total, "{fetched:?}");
}

#[tokio::test]
async fn a_hash_that_nobody_has_is_named_and_leaves_nothing_behind() {
    let scene = Scene::new(Config::default()).await;
    let mut request = scene.request("copy");
    request.manifest_hash = ManifestHash::from_bytes([7; 32]);
    request.wait = Duration::ZERO;
    let error = scene.taker.transfer.fetch(request).await.unwrap_err().to_string();
    assert!(error.contains("none sent a manifest with that hash"), "{error}");
    assert_eq!(scene.names(), ["source"]);
}

#[tokio::test]
async fn a_fetch_under_way_refuses_a_second_and_ends_with_a_shutdown() {
    // At this rate the first request is answered, and the rest would take days.
    let mut slow = Config::default();
    slow.upload_limit = NonZeroU64::new(10);
    let scene = Scene::new(slow).await;
    let transfer = scene.taker.transfer.clone();
    let request = scene.request("copy");
    let first = tokio::spawn(async move { transfer.fetch(request).await });
    let has_staged = async {
        while !scene.names().iter().any(|name| name.starts_with(".dunlin-fetch-")) {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(PATIENCE, has_staged).await.unwrap();

    let second = scene.taker.transfer.fetch(scene.request("other")).await;
    assert!(matches!(second, Err(Error::AlreadyFetching { .. })), "{second:?}");
    scene.taker.transfer.shutdown();
    let first = timeout(PATIENCE, first).await.unwrap().unwrap();
    assert!(matches!(first, Err(Error::Stopped)), "{first:?}");
}

#[cfg(unix)]
#[tokio::test]
async fn links_and_the_executable_bit_are_carried_and_a_link_that_leaves_is_named() {
    use std::os::unix::fs::{PermissionsExt, symlink};

    let scene = Scene::new(Config::default()).await;
    let source = scene.home.path().join("source");
    let copy = scene.home.path().join("copy");
    symlink("local/save", source.join("inside")).unwrap();
    symlink("../elsewhere", source.join("outside")).unwrap();
    fs::set_permissions(source.join("large"), PermissionsExt::from_mode(0o755)).unwrap();

    let offered = scene.giver.transfer.offer(&source).await.unwrap();
    let skipped: Vec<_> = offered.skipped.iter().map(|skipped| &skipped.path).collect();
    assert_eq!(skipped, ["outside"]);
    assert!(!scene.giver.transfer.withdraw(scene.offered.manifest_hash), "it was replaced");

    scene.taker.transfer.fetch(scene.giver.request(&offered, &copy)).await.unwrap();
    assert_eq!(fs::read_link(copy.join("inside")).unwrap(), Path::new("local/save"));
    let is_executable =
        |name| copy.join(name).metadata().unwrap().permissions().mode() & 0o100 != 0;
    assert!(is_executable("large") && !is_executable("Thumbs.db"));
}

#[cfg(unix)]
#[tokio::test]
async fn a_private_folder_stays_private() {
    use std::os::unix::fs::{DirBuilderExt, PermissionsExt};

    let scene = Scene::new(Config::default()).await;
    let private = scene.home.path().join("private");
    fs::DirBuilder::new().mode(0o700).create(&private).unwrap();
    scene.taker.transfer.fetch(scene.request("private")).await.unwrap();
    assert_eq!(private.metadata().unwrap().permissions().mode() & 0o777, 0o700);
}
