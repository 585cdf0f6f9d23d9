//! The accept loop, with a bound on connections and on every wait for a slow client.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::{StreamExt, future::Either, stream::FuturesUnordered};
use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use pinion_schemas::limits;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::Semaphore,
};
use tokio_io_timeout::TimeoutStream;
use tokio_util::sync::CancellationToken;

use crate::{
    pipeline::{self, Pipeline},
    tls::Tls,
};

/// How long all connections may be in use before the idle ones are closed.
const FULL_TIME: Duration = Duration::from_millis(100);
/// How long connections that are cut take to go, so that their runs are reported.
const CUT_TIME: Duration = Duration::from_secs(1);

pub(crate) async fn serve(pipeline: Arc<Pipeline>, listener: TcpListener, tls: Option<Tls>) {
    let tls = tls.map(|tls| tls.into_acceptor(pipeline.app.draining.clone()));
    let (app, most) = (&pipeline.app, pipeline.app.config.connections());
    let slots = Arc::new(Semaphore::new(most));
    let accept = async {
        let mut closing = app.draining.child_token();
        loop {
            // Rather than let newcomers wait behind connections that do nothing, close those, and the others once they
            // have their answers.
            let slot = match tokio::time::timeout(FULL_TIME, Arc::clone(&slots).acquire_owned()).await {
                Ok(slot) => slot,
                Err(_) => {
                    tracing::warn!("all {most} connections are in use, so the idle ones are closed");
                    app.metrics.count_full_connections();
                    std::mem::replace(&mut closing, app.draining.child_token()).cancel();
                    Arc::clone(&slots).acquire_owned().await
                }
            };
            let socket = match listener.accept().await {
                Ok((socket, _)) => socket,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            let _ = socket.set_nodelay(true);
            let mut socket = TimeoutStream::new(socket);
            socket.set_write_timeout(Some(limits::STALL_TIME));
            let (pipeline, tls, socket) = (Arc::clone(&pipeline), tls.clone(), Box::pin(socket));
            // Each gets a token of its own, since polling a shared one would make them all contend for its lock.
            let closing = closing.child_token();
            tokio::spawn(async move {
                match tls {
                    None => serve_connection(pipeline, socket, closing).await,
                    Some(tls) => {
                        if let Ok(Ok(stream)) =
                            tokio::time::timeout(limits::FIRST_REQUEST_TIME, tls.accept(socket)).await
                        {
                            Box::pin(serve_connection(pipeline, stream, closing)).await;
                        }
                    }
                }
                drop(slot);
            });
        }
    };
    pipeline.app.draining.run_until_cancelled(accept).await;
    drop(listener);
    let _ = tokio::time::timeout(app.config.drain_time, slots.acquire_many(most as u32)).await;
    app.drained.cancel();
    let _ = tokio::time::timeout(CUT_TIME, slots.acquire_many(most as u32)).await;
}

async fn serve_connection(
    pipeline: Arc<Pipeline>,
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    closing: CancellationToken,
) {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(pipeline.app.config.idle_time)
        .max_buf_size(limits::HEADER_BYTES);
    // Most answers are small, and copying one costs less than a vectored write.
    builder.http1().writev(false);
    builder.http2().timer(TokioTimer::new()).keep_alive_interval(limits::STALL_TIME).max_concurrent_streams(1_024);
    let has_request = Arc::new(AtomicBool::new(false));
    let (seen, drained) = (Arc::clone(&has_request), pipeline.app.drained.clone());
    let service = service_fn(move |request| {
        seen.store(true, Ordering::Relaxed);
        let pipeline = Arc::clone(&pipeline);
        async move { Ok::<_, Infallible>(pipeline::handle(pipeline, request).await) }
    });
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    // Closes a connection that sends no request. hyper's own timeout starts only once it knows the HTTP version.
    let silent = async {
        tokio::time::sleep(limits::FIRST_REQUEST_TIME).await;
        if has_request.load(Ordering::Relaxed) {
            std::future::pending().await
        }
    };
    // Inside this they are polled only when they are woken, and not with each of the connection's requests.
    let mut causes = FuturesUnordered::from_iter([Either::Left(silent), Either::Right(closing.cancelled())]);
    tokio::select! {
        biased;
        _ = &mut connection => {}
        _ = causes.next() => if closing.is_cancelled() {
            connection.as_mut().graceful_shutdown();
            drained.run_until_cancelled(connection).await;
        }
    }
}
