//! Copies a flat folder with iroh-blobs, or its one large file over a bare iroh stream.
//!
//! `stock-transfer blobs|stream SOCKET FOLDER STORE [TICKET]` serves the folder and prints a ticket,
//! or with a ticket fetches into the folder.

use std::{
    env, fs,
    future::pending,
    io::{Read, Write},
    net::SocketAddr,
    path::Path,
    sync::mpsc,
    thread,
};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use iroh::{
    Endpoint, EndpointAddr,
    endpoint::{PortmapperConfig, presets},
    protocol::Router,
};
use iroh_blobs::{
    BlobFormat, BlobsProtocol, Hash, HashAndFormat,
    api::blobs::{AddPathOptions, ExportMode, ExportOptions, ImportMode},
    format::collection::Collection,
    store::fs::FsStore,
};

/// The ALPN of the bare stream.
const STREAM: &[u8] = b"bare/1";
/// How many files are imported or exported at once.
const WIDTH: usize = 32;
/// How much of the bare stream is read or written at once.
const BLOCK: usize = 1 << 20;

#[tokio::main]
async fn main() -> Result<()> {
    let args: Vec<String> = env::args().collect();
    let [_, kind, socket, folder, store, ticket @ ..] = &args[..] else {
        bail!("usage: stock-transfer blobs|stream SOCKET FOLDER STORE [TICKET]");
    };
    let socket: SocketAddr = socket.parse()?;
    let folder = Path::new(folder);

    let builder = Endpoint::builder(presets::Minimal).portmapper_config(PortmapperConfig::Disabled);
    let endpoint = builder.clear_ip_transports().bind_addr(socket)?.bind().await?;
    let addr = EndpointAddr::new(endpoint.id()).with_ip_addr(socket);
    let print = |hash: Hash| serde_json::to_string(&(&addr, hash)).map(|line| println!("{line}"));
    fs::create_dir_all(folder)?;

    let ticket = ticket.first().map(|text| serde_json::from_str::<(EndpointAddr, Hash)>(text));
    match (kind.as_str(), ticket.transpose()?) {
        ("blobs", None) => {
            let store = FsStore::load(store).await?;
            let hash = import(&store, folder).await?;
            let blobs = BlobsProtocol::new(&store, None);
            let _router = Router::builder(endpoint).accept(iroh_blobs::ALPN, blobs).spawn();
            print(hash)?;
            pending().await
        }
        ("blobs", Some((addr, hash))) => {
            let store = FsStore::load(store).await?;
            let conn = endpoint.connect(addr, iroh_blobs::ALPN).await?;
            store.remote().fetch(conn, HashAndFormat::hash_seq(hash)).await?;
            export(&store, hash, folder).await?;
        }
        (_, None) => {
            endpoint.set_alpns(vec![STREAM.to_vec()]);
            print(Hash::EMPTY)?;
            send(&endpoint, fs::File::open(folder.join("0"))?).await?;
        }
        (_, Some((addr, _))) => {
            receive(&endpoint, addr, fs::File::create(folder.join("0"))?).await?;
            fs::write(folder.join("version.ini"), "1")?;
        }
    }
    // Closing the connection and the store is no part of the copy.
    std::process::exit(0)
}

async fn import(store: &FsStore, folder: &Path) -> Result<Hash> {
    let imports = stream::iter(fs::read_dir(folder)?).map(|entry| async {
        let entry = entry?;
        let path = entry.path();
        let mode = ImportMode::TryReference;
        let tag = store
            .add_path_with_opts(AddPathOptions { path, format: BlobFormat::Raw, mode })
            .await?;
        anyhow::Ok((entry.file_name().to_string_lossy().into_owned(), tag.hash))
    });
    let files: Vec<_> = imports.buffered(WIDTH).try_collect().await?;
    Ok(Collection::from_iter(files).store(store).await?.hash())
}

async fn export(store: &FsStore, hash: Hash, folder: &Path) -> Result<()> {
    let exports = stream::iter(Collection::load(hash, &**store).await?).map(|(name, hash)| {
        let target = folder.join(name);
        let mode = ExportMode::TryReference;
        store.export_with_opts(ExportOptions { hash, mode, target }).finish()
    });
    Ok(exports.buffer_unordered(WIDTH).try_for_each(|_| async { Ok(()) }).await?)
}

async fn send(endpoint: &Endpoint, file: fs::File) -> Result<()> {
    let conn = endpoint.accept().await.context("the endpoint closed")?.await?;
    let mut stream = conn.open_uni().await?;
    loop {
        let mut block = Vec::with_capacity(BLOCK);
        if (&file).take(BLOCK as u64).read_to_end(&mut block)? == 0 {
            break;
        }
        stream.write_chunk(block.into()).await?;
    }
    stream.finish()?;
    conn.closed().await;
    Ok(())
}

async fn receive(endpoint: &Endpoint, addr: EndpointAddr, mut file: fs::File) -> Result<()> {
    let conn = endpoint.connect(addr, STREAM).await?;
    let mut stream = conn.accept_uni().await?;

    // A thread writes the blocks, so that the disk and the network work at the same time.
    let (blocks, queue) = mpsc::sync_channel::<Bytes>(8);
    let writer = thread::spawn(move || queue.iter().try_for_each(|block| file.write_all(&block)));
    loop {
        let mut block = Vec::with_capacity(BLOCK);
        while block.len() < BLOCK
            && tokio::io::AsyncReadExt::read_buf(&mut stream, &mut block).await? > 0
        {}
        if block.is_empty() {
            break;
        }
        blocks.send(block.into())?;
    }
    drop(blocks);
    Ok(writer.join().ok().context("the writer panicked")??)
}
